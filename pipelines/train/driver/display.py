"""A run in words: as it would be, its journal as a log, and what it has gained."""

import math
from collections.abc import Iterable, Mapping

from pipelines.console import Report, current_activity, duration, note, say, table
from pipelines.data.corpus import Corpus
from pipelines.storage import StoragePath
from pipelines.train.checkpoints import Progress
from pipelines.train.journal import Event, describe_alarm
from pipelines.train.recipe.reading import flatten
from pipelines.train.recipe.schema import Recipe, Stage
from tsmnet.quality.measures import MEASURES

SHOWN = {"train/discriminator": "D", "train/loss": "loss", "train/ar": "AR", "train/nr": "NR"}
VALIDATION = "validation/"
Measures = Mapping[str, float]


def show_events(events: Iterable[Event], recipe: Recipe, report: Report) -> None:
    stages = recipe.stages
    total = sum(stage.steps for stage in stages)
    for event in events:
        values = event.get("values", {})
        step = f"step {event['step']:,}"
        if event["kind"] in ("alarm", "note"):
            note(f"warning: {event.get('text') or describe_alarm(event)}")
        elif event["kind"] == "checkpoint":
            best = ", the best so far" if event["is_best"] else ""
            note(f"Checkpoint at {step}{best}: {event['file']}")
        elif any(key.startswith(VALIDATION) for key in values):
            measures = {key.removeprefix(VALIDATION): value for key, value in values.items()}
            note(f"Validation at {step}: {describe_validation(measures)}")
        elif values.get("stage", len(stages)) < len(stages):
            shown = (f"{label} {values[key]:.3g}" for key, label in SHOWN.items() if key in values)
            where = f"{stages[values['stage']].name}, {step} of {total:,}"
            if activity := current_activity():
                activity.pace = event.get("pace")
            report(event["step"], ", ".join([where, *shown]))


def describe_validation(measures: Mapping[str, float]) -> str:
    parts = [
        f"{label} {measures[f'stretch_{key}']:.3g} {unit} (wsola {measures[f'wsola_{key}']:.3g})"
        for key, label, unit in (
            ("distance", "stretched distance", "dB"),
            ("pitch_error", "pitch error", "cents"),
        )
        if {f"stretch_{key}", f"wsola_{key}"} <= measures.keys()
    ]
    if "stretch_change" in measures:
        parts[1:1] = [f"{describe_change(measures, 'stretch_change')} from the start"]
    others = {"mel_distance": "mel distance", "ar": "AR", "nr": "NR"}
    parts += [f"{label} {measures[key]:.3g}" for key, label in others.items() if key in measures]
    return ", ".join(parts) or "no measure is finite"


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


def show_recipe(recipe: Recipe, data: Mapping[str, StoragePath]) -> None:
    """Each key is spelt as `--set` takes it."""
    rows = [
        [f"stages.{at}", one.name, f"{one.steps:,}", _is_adversarial(one), " ".join(one.data)]
        for at, one in enumerate(recipe.stages)
    ]
    say(*table(["", "name", "steps", "adversarial", "data"], rows))
    for name in dict.fromkeys(name for stage in recipe.stages for name in stage.data):
        if name in data:
            hours = Corpus.open(data[name]).hours
            splits = ", ".join(f"{split} {duration(3600 * one)}" for split, one in hours.items())
            say(f"data {name}: {data[name]} ({splits})")
        else:
            say(f"data {name}: needs --data {name}=DEST")
    settings = flatten(recipe.model_dump(mode="json", exclude={"stages"}))
    say("", *(f"{key}={'null' if value is None else value}" for key, value in settings.items()))


def _is_adversarial(stage: Stage) -> str:
    return "yes" if getattr(stage, "adversarial", True) else "no"  # the paper's stages all are
