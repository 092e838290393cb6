"""Says of each model whether it is better or worse than the baseline, and in which measures."""

from pipelines.console import count
from pipelines.evaluate.results import FEWEST_CLIPS, Results
from tsmnet.quality.measures import MEASURES

JUDGED = [name for name in MEASURES if name != "ms_per_second"]


def verdicts(results: Results) -> list[str]:
    baseline, *others = results.models
    lines = [f"{model}: {_verdict(results, model, baseline)}" for model in others]
    clips = len({row["clip"] for row in results.rows})
    for model, names in results.facts.get("trained_on", {}).items():
        effect = "; verdicts and the gate leave those out" * bool(names)
        lines.append(f"{model} trained on {len(names)} of the {count(clips, 'clip')}{effect}.")
    return lines


def _verdict(results: Results, model: str, baseline: str) -> str:
    """A difference is clear if it is beyond chance, and beyond the gate's tolerance."""
    unseen = results.unseen_by(model, baseline)
    if (clips := unseen.difference(model, baseline, "spectral_db").count) < FEWEST_CLIPS:
        return f"no verdict against {baseline} from {count(clips, 'clip')}."
    better, worse = [], []
    for name in JUDGED:
        gap, measure = unseen.difference(model, baseline, name), MEASURES[name]
        if abs(gap.mean) > (measure.tolerance or 0):
            better += [measure.title.lower()] * gap.is_below_zero
            worse += [measure.title.lower()] * gap.is_above_zero
    if better and worse:
        return f"better than {baseline} in {_listed(better)}, but worse in {_listed(worse)}."
    if better or worse:
        return f"{'better' if better else 'worse'} than {baseline} in {_listed(better or worse)}."
    return f"no clear difference from {baseline}."


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
