"""A run's metrics as a small file, how the run ended, and what the guard says to it."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pipelines.train.journal import Event, read_events
from pipelines.train.recipe.schema import Recipe
from pipelines.train.worker.loop import Plan
from tsmnet.training.guard import (
    WATCHED,
    Alarm,
    GuardState,
    observe,
    observe_start,
    observe_validation,
)

FOLDER = Path(__file__).parents[2] / "tests/fixtures/guard"
VALIDATED = ("mel_distance", "ar", "stretch_distance")
LEAST_GAIN, MOST_LOSS = 0.05, 0.15  # over the start, and from the best


@dataclass(frozen=True)
class Trace:
    steps: np.ndarray  # (steps, WATCHED); NaN where NR was not measured
    validations: np.ndarray  # (checkpoints, VALIDATED), evenly spaced, from before the first step

    @classmethod
    def of(cls, plan: Plan) -> "Trace":
        values = [event["values"] for event in events_of(plan) if event["kind"] == "metrics"]
        steps = [[v.get(f"train/{k}", math.nan) for k in WATCHED] for v in values if "stage" in v]
        measured = [[v[f"validation/{k}"] for k in VALIDATED] for v in values if "stage" not in v]
        return cls(np.float16(steps), np.float32(measured))

    @classmethod
    def load(cls, name: str) -> "Trace":
        return cls(**np.load(FOLDER / f"{name}.npz"))

    def save(self, name: str) -> None:
        np.savez_compressed(FOLDER / f"{name}.npz", **vars(self))

    @property
    def errors(self) -> np.ndarray:
        """Held-out mel distance and AR over those at the start, as their geometric mean."""
        errors = np.sqrt(self.validations[:, 0] * self.validations[:, 1])
        return errors / errors[0]

    @property
    def final_error(self) -> float:
        return float(self.errors[-3:].mean())

    @property
    def has_failed(self) -> bool:
        """The label. It knows nothing of the discriminator, or of the guard."""
        best = np.convolve(self.errors, np.ones(3) / 3, "valid").min()
        return bool(self.final_error > min(1 - LEAST_GAIN, (1 + MOST_LOSS) * best))

    def _measures(self, number: int) -> dict[str, float]:
        return dict(zip(VALIDATED, self.validations[number].tolist(), strict=True))

    def first_alarm(self, recipe: Recipe) -> Alarm | None:
        every = len(self.steps) // (len(self.validations) - 1)
        state = observe_start(GuardState(), self._measures(0))
        for step, row in enumerate(self.steps.tolist(), 1):
            metrics = {k: v for k, v in zip(WATCHED, row, strict=True) if not math.isnan(v)}
            state, alarm = observe(state, metrics, recipe.guard)
            if not alarm and step % every == 0:
                measures = self._measures(step // every)
                state, alarm = observe_validation(
                    state, measures, recipe.guard, recipe.undecided_loss
                )
            if alarm:
                return alarm
        return None


def events_of(plan: Plan) -> list[Event]:
    return [
        event for file in plan.journal.walk() for event in read_events(plan.journal / file.name)
    ]
