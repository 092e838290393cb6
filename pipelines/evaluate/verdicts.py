"""Says of each model whether it is better or worse than the baseline, and in which measures."""

from typing import Any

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


def direction(results: Results, model: str, baseline: str, measure: str) -> str:
    """A word, if the difference is beyond chance and beyond the gate's tolerance."""
    gap = results.difference(model, baseline, measure)
    if abs(gap.mean) <= (MEASURES[measure].tolerance or 0):
        return ""
    return "worse" if gap.is_above_zero else "better" if gap.is_below_zero else ""


def judgements(results: Results) -> dict[str, dict[str, Any]]:
    """The same for a program, by model."""
    baseline, *others = results.models
    return {model: _judgement(results, model, baseline) for model in others}


def _judgement(results: Results, model: str, baseline: str) -> dict[str, Any]:
    unseen = results.unseen_by(model, baseline)
    clips = unseen.difference(model, baseline, "spectral_db").count
    found = {n: direction(unseen, model, baseline, n) for n in JUDGED if clips >= FEWEST_CLIPS}
    better, worse = ([name for name in found if found[name] == way] for way in ("better", "worse"))
    word = ("mixed" if worse else "better") if better else ("worse" if worse else "same")
    lists = {"better": better, "worse": worse}
    return {"verdict": word if found else None, "baseline": baseline, "clips": clips, **lists}


def _verdict(results: Results, model: str, baseline: str) -> str:
    found = _judgement(results, model, baseline)
    if not found["verdict"]:
        return f"no verdict against {baseline} from {count(found['clips'], 'clip')}."
    better, worse = ([MEASURES[n].title.lower() for n in found[way]] for way in ("better", "worse"))
    if better and worse:
        return f"better than {baseline} in {_listed(better)}, but worse in {_listed(worse)}."
    if better or worse:
        return f"{found['verdict']} than {baseline} in {_listed(better or worse)}."
    return f"no clear difference from {baseline}."


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
