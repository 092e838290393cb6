"""What each worker runs: load, step, check, save."""

import hashlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from pipelines.storage import Place
from pipelines.storage.place import STATE_FOLDER
from pipelines.train.checkpoints import Best, Checkpoint, CheckpointFolder, Progress
from pipelines.train.crops import CropSource, Split, batches
from pipelines.train.journal import JournalWriter
from pipelines.train.recipe import Recipe
from pipelines.train.recovery import recovered, rollback_choices
from pipelines.train.team import Team
from pipelines.train.validation import Validator
from tsmnet.errors import TsmnetError
from tsmnet.prefetch import prefetch
from tsmnet.training.guard import Alarm, is_undecided, observe
from tsmnet.training.learner import Learner, Machine, Metrics, Moment

CURVE_POINTS = 1000


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    out: Place
    training: Mapping[str, Split]
    validation: Mapping[str, Split]

    @property
    def checkpoints(self) -> CheckpointFolder:
        return CheckpointFolder(self.out / "checkpoints")

    @property
    def journal(self) -> Place:
        return self.out / STATE_FOLDER / "journal"

    def new_learner(self, machine: Machine, stage: int) -> Learner:
        return self.recipe.learner(machine, self.recipe.seed + 1000 * stage)


class Trainer:
    """Always starts from a checkpoint: a new run is given its first by the driver."""

    progress: Progress
    learner: Learner

    def __init__(self, plan: Plan, team: Team, device: torch.device) -> None:
        self.plan, self.recipe, self.team = plan, plan.recipe, team
        runtime, average = plan.recipe.runtime, team.average if team.size > 1 else None
        self.machine = Machine(device, runtime.precision, runtime.compile, average)
        self.journal = JournalWriter(plan.journal)
        self._curve: deque[dict[str, float]] = deque(maxlen=CURVE_POINTS)
        self._validator: Validator | None = None

    def run(self) -> None:
        self._restore(self._shared(lambda: self.plan.checkpoints.latest(lambda _: None)))
        while not self.progress.has_ended(self.recipe):
            if self.progress.has_ended_stage(self.recipe):
                self._begin_next_stage()
            elif alarm := self._train():
                self._roll_back(alarm)

    def _train(self) -> Alarm | None:
        """Until the stage ends or the guard objects."""
        recipe, window, started = self.recipe, [], time.monotonic()
        with closing(prefetch(self._batches(), 4)) as stream:
            while True:
                before, steps = self.progress, recipe.stages[self.progress.stage].steps
                moment = Moment(
                    before.step, steps, (*self._seed(), self.team.rank), before.rate_scales
                )
                audio = next(stream).to(self.machine.device, non_blocking=True)
                window.append(self.learner.step(audio, moment))
                guard, alarm = observe(before.guard, window[-1], recipe.guard)
                self._advance(step=before.step + 1, guard=guard)
                is_over = self.progress.has_ended_stage(recipe)
                is_due = is_over or self.progress.step % recipe.checkpoints.every == 0
                if alarm or is_due or self.progress.step % recipe.runtime.log_every == 0:
                    self._log(window, time.monotonic() - started)
                    window, started = [], time.monotonic()
                if is_due and not alarm:
                    self._save(validate=True)
                if alarm or is_over:
                    return alarm

    def _seed(self) -> tuple[int, ...]:
        return self.recipe.seed, self.progress.stage, self.progress.tries

    def _batches(self) -> Iterator[torch.Tensor]:
        recipe, team = self.recipe, self.team
        sources = [
            CropSource(
                self.plan.training[name], recipe.batch, (*self._seed(), i), team.rank, team.size
            )
            for i, name in enumerate(recipe.stages[self.progress.stage].data)
        ]
        stream = batches(sources, math.ceil(recipe.batch.size / team.size), self.progress.step)
        pinned = recipe.runtime.pin_memory and self.machine.device.type == "cuda"
        return (t.pin_memory() if pinned else t for t in map(torch.from_numpy, stream))

    def _begin_next_stage(self) -> None:
        """Only the model is carried over: a pretrained discriminator does harm."""
        old, weights = self.progress, self.learner.weights()
        self.progress = Progress(stage=old.stage + 1, earlier_steps=old.total_step, best=old.best)
        self.learner = self.plan.new_learner(self.machine, self.progress.stage)
        self.learner.load_weights(weights)
        self._validator = None
        self._curve.clear()
        self._save()

    def _roll_back(self, alarm: Alarm) -> None:
        failed, folder = self.progress, self.plan.checkpoints

        def choose() -> Checkpoint:
            choices = rollback_choices(folder.listing(), failed, alarm, self.recipe)
            return folder.first_intact(choices, lambda text: self._report("note", text=text))

        self._restore(self._shared(choose))
        self.progress, action = recovered(self.learner, self.progress, failed, alarm, self.recipe)
        stage = self.recipe.stages[failed.stage].name
        details = {
            "alarm": asdict(alarm),
            "action": action,
            "stage": stage,
            "try": failed.tries + 1,
        }
        self._report("alarm", failed.total_step, curve=list(self._curve), **details)
        self._curve.clear()
        self._save()

    def _shared(self, choose: Callable[[], Checkpoint]) -> Checkpoint:
        """The leader's choice, which the others read for themselves."""
        chosen = choose() if self.team.is_leader else None
        listed = self.team.from_leader([chosen.listed] if chosen else [])
        return chosen or self.plan.checkpoints.first_intact(listed, lambda _: None)

    def _restore(self, checkpoint: Checkpoint) -> None:
        self.progress = checkpoint.progress
        self.learner = self.plan.new_learner(self.machine, self.progress.stage)
        self.learner.load_state(checkpoint.tensors)

    def _save(self, validate: bool = False) -> None:
        state, folder = self.learner.state(), self.plan.checkpoints
        if self.team.size > 1 and not self.team.all_agree(_digest(state)):
            raise TsmnetError("the workers' weights have drifted apart; a device may be faulty")
        if self.team.is_leader:
            serial = folder.next_serial()
            if validate:
                self._validate(serial)
            self.journal.flush()
            folder.save(serial, self.progress, state)
            folder.prune(self.progress, self.recipe)

    def _validate(self, serial: int) -> None:
        recipe, progress = self.recipe, self.progress
        splits = [self.plan.validation[name] for name in recipe.stages[progress.stage].data]
        self._validator = self._validator or Validator(recipe, splits)
        measures = self._validator.measure(self.learner)
        self._report("metrics", values={f"validation/{k}": v for k, v in measures.items()})
        score, best = measures["mel_distance"], progress.best.get(progress.stage)
        if not math.isfinite(score):
            return
        if not is_undecided(progress.guard, recipe.guard) and (not best or score < best.score):
            self._advance(best=progress.best | {progress.stage: Best(serial=serial, score=score)})
        every = recipe.checkpoints.every * recipe.validation.samples_every
        if progress.step % every == 0 or progress.has_ended_stage(recipe):
            self._report("samples", clips=self._validator.samples(self.learner))

    def _log(self, window: list[Metrics], seconds: float) -> None:
        values = {"steps_per_second": len(window) / seconds}
        for key in {key for metrics in window for key in metrics}:
            if finite := [m[key] for m in window if math.isfinite(m.get(key, math.nan))]:
                values[key] = float(np.mean(finite))
        self._curve.append({"step": self.progress.step, **values})
        named = {f"train/{key}": value for key, value in values.items()}
        self._report("metrics", values={"stage": self.progress.stage, **named})

    def _report(self, kind: str, step: int | None = None, **fields: Any) -> None:
        if self.team.is_leader:
            self.journal.add(kind, self.progress.total_step if step is None else step, **fields)

    def _advance(self, **changes: Any) -> None:
        self.progress = self.progress.model_copy(update=changes)


def _digest(state: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for key in sorted(state):
        digest.update(state[key].tobytes())
    return digest.hexdigest()
