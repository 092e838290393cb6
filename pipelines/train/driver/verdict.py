"""What a run has gained on held-out audio: as a whole, and in each stage by what that is for."""

import math
from collections.abc import Mapping

from pipelines.train.checkpoints import Progress
from pipelines.train.recipe.schema import Recipe, Stage
from tsmnet.quality.measures import MEASURES

Measures = Mapping[str, float]


def describe_result(progress: Progress, recipe: Recipe) -> str | None:
    """Of the latest weights, which are the ones that get registered."""
    latest = progress.validated.measures if progress.validated else {}
    by_stage = progress.ended | ({progress.stage: latest} if progress.step else {})
    stages = [
        (recipe.stages[number], measures)
        for number, measures in sorted(by_stage.items())
        if "stretch_change" in measures
    ]
    if len(recipe.stages) == 1:
        return _of_stage(*stages[0]) if stages else None
    parts = [f"{stage.name}: {_of_stage(stage, measures)}" for stage, measures in stages]
    if "run_change" in latest:
        change = describe_change(latest, "run_change")
        word = _word(latest, "run_change", "spectral_db")
        parts.insert(0, f"{word}, stretched distance {change} over the whole run")
    return ". In ".join(parts) or None


def _of_stage(stage: Stage, measures: Measures) -> str:
    distance = f"stretched distance {describe_change(measures, 'stretch_change')}"
    word = _word(measures, "stretch_change", "spectral_db")
    if not stage.trades_distance or "grain_change" not in measures:
        return f"{word}, {distance}"
    grain = f"grain lost {describe_change(measures, 'grain_change')}"
    return f"{_word(measures, 'grain_change', 'grain_db')}, {grain}, with {distance}"


def _word(measures: Measures, change: str, measure: str) -> str:
    gain, margin = -measures[change], measures.get(f"{change}_margin", math.inf)
    if abs(gain) <= margin:
        return "no clear gain"
    size = "" if abs(gain) > (MEASURES[measure].tolerance or 0) else " too small to matter"
    return f"a {'gain' if gain > 0 else 'loss'}{size}"


def describe_change(measures: Measures, change: str) -> str:
    margin = measures.get(f"{change}_margin")
    return f"{measures[change]:+.3f}{'' if margin is None else f' ± {margin:.3f}'} dB"
