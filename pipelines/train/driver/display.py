"""The journal as a log."""

from collections.abc import Iterable, Mapping

from pipelines.console import Report, current_activity, note
from pipelines.train.driver.verdict import describe_change
from pipelines.train.journal import Event, describe_alarm
from pipelines.train.recipe.schema import Recipe

SHOWN = {"train/discriminator": "D", "train/loss": "loss", "train/ar": "AR", "train/nr": "NR"}
VALIDATION = "validation/"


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
