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

from pipelines.data.snapshots import Split
from pipelines.storage import StoragePath
from pipelines.storage.run_files import CHECKPOINT_FOLDER
from pipelines.train.checkpoints import (
    BEST_BY,
    Best,
    Checkpoint,
    CheckpointFolder,
    Progress,
    Scores,
    Start,
    Validated,
)
from pipelines.train.journal import JournalWriter, describe_alarm, read_state
from pipelines.train.recipe.schema import Recipe
from pipelines.train.worker.crops import CropSource, batches, loaded
from pipelines.train.worker.device import Meter, peak_gpu_memory, peak_memory, set_up_compute
from pipelines.train.worker.process_group import ProcessGroup
from pipelines.train.worker.recovery import recovered, rollback_choices
from pipelines.train.worker.validation import Validator, changes, held_out
from tsmnet.errors import TsmnetError
from tsmnet.paths.base import STATE_FOLDER
from tsmnet.training.guard import Alarm, is_undecided, observe, observe_start, observe_validation
from tsmnet.training.learner import ComputeConfig, Learner, Metrics, StepContext
from tsmnet.utils.threads import prefetch

CURVE_POINTS = 1000


@dataclass(frozen=True)
class Plan:
    recipe: Recipe
    out: StoragePath
    training: Mapping[str, Split]
    validation: Mapping[str, Split]
    restarts: int = 0  # of its workers, so far

    @property
    def checkpoints(self) -> CheckpointFolder:
        return CheckpointFolder(self.out / CHECKPOINT_FOLDER, self.recipe.model)

    @property
    def journal(self) -> StoragePath:
        return self.out / STATE_FOLDER / "journal"

    def new_learner(self, compute: ComputeConfig, stage: int) -> Learner:
        return self.recipe.learner(compute, self.recipe.seed + 1000 * stage, stage)


class Trainer:
    """Always starts from a checkpoint: a new run is given its first by the driver."""

    progress: Progress
    learner: Learner

    def __init__(
        self,
        plan: Plan,
        process_group: ProcessGroup,
        device: torch.device,
        *,
        must_leave: Callable[[], bool] = bool,
        on_first_step: Callable[[], object] = bool,
    ) -> None:
        self.plan = plan
        self.recipe = plan.recipe
        self.process_group = process_group
        self.compute = set_up_compute(plan.recipe.runtime, process_group, device)
        self.journal = JournalWriter(plan.journal, self._state)
        self._must_leave = must_leave
        self._on_first_step = on_first_step
        self._is_leaving = False
        self._saved_at = time.monotonic()
        self._hardware = f"{process_group.size} {device.type}"
        earlier = read_state(plan.journal)
        self._meter = Meter(earlier["pace"] if earlier.get("hardware") == self._hardware else ())
        self._curve: deque[dict[str, float]] = deque(maxlen=CURVE_POINTS)
        self._validators: dict[tuple[str, ...], Validator] = {}  # the stage's, by its corpora

    def run(self) -> bool:
        """False if it had to leave before the end. It has then saved its very last step."""
        self._restore(self._shared(lambda: self.plan.checkpoints.latest(lambda _: None)))
        while not (self.progress.has_ended(self.recipe) or self._is_leaving):
            if self.progress.has_ended_stage(self.recipe):
                self._begin_next_stage()
            elif self.progress.step == 0 and self.progress.start is None:
                self._validate_start()
            elif alarm := self._train():
                self._roll_back(alarm)
        return self.progress.has_ended(self.recipe)

    def _train(self) -> Alarm | None:
        """Until the stage ends, the guard objects or the workers must leave."""
        recipe = self.recipe
        interval = recipe.checkpoint_interval(self.progress.stage)
        first = self.progress.step
        window = []
        with closing(prefetch(self._batches(), 4)) as stream:
            while True:
                before = self.progress
                asked = time.monotonic()
                batch = next(stream)
                waited = time.monotonic() - asked
                window.append(self.learner.step(self.learner.on_device(batch), self._context()))
                is_overdue = self._confer(waited)
                if before.step == first:
                    self._meter.restart()
                    self._on_first_step()
                guard, alarm = observe(before.guard, window[-1], recipe.guard)
                self._advance(step=before.step + 1, guard=guard)
                is_over = self.progress.has_ended_stage(recipe)
                is_due = is_over or self.progress.step % interval == 0
                if alarm or is_due or self.progress.step % recipe.runtime.log_every == 0:
                    self._log(window)
                    window = []
                if is_due and not alarm:
                    alarm = self._validate()
                if not alarm and (is_due or is_overdue or self._is_leaving):
                    self._save(is_validated=is_due, is_interim=not is_due)
                if alarm or self._is_leaving or self.progress.has_ended_stage(recipe):
                    return alarm

    def _confer(self, waited: float) -> bool:
        """What one worker has heard holds for all. Returns whether the clock asks for a save."""
        minutes = self.recipe.checkpoints.minutes or math.inf
        is_overdue = time.monotonic() - self._saved_at > 60 * minutes
        own = [self._must_leave(), is_overdue, waited]
        leaving, overdue, longest = self.process_group.all_reduce_max(own, self.compute.device)
        self._is_leaving = bool(leaving)
        self._meter.count(longest)
        return bool(overdue)

    def _seed(self) -> tuple[int, ...]:
        return self.recipe.seed, self.progress.stage, self.progress.tries

    def _context(self) -> StepContext:
        now, seed = self.progress, (*self._seed(), self.process_group.rank)
        return StepContext(now.step, self.recipe.stages[now.stage].steps, seed, now.rate_scales)

    def _batches(self) -> Iterator[Any]:
        recipe = self.recipe
        process_group = self.process_group
        sources = [
            CropSource(
                self.plan.training[name],
                recipe.batch,
                (*self._seed(), i),
                rank=process_group.rank,
                workers=process_group.size,
                sample_rate=recipe.model.sample_rate,
            )
            for i, name in enumerate(recipe.stages[self.progress.stage].data)
        ]
        stream = batches(
            sources, math.ceil(recipe.batch.size / process_group.size), self.progress.step
        )
        return loaded(stream, self.learner, self._context(), pins=recipe.runtime.pin_memory)

    def _begin_next_stage(self) -> None:
        """Only the model is carried over: a pretrained discriminator does harm."""
        old = self.progress
        weights = self.learner.weights()
        self.progress = old.in_next_stage()
        self.learner = self.plan.new_learner(self.compute, self.progress.stage)
        self.learner.load_weights(weights)
        self.process_group.broadcast_weights(self.learner.networks.values())
        self._curve.clear()
        self._save()

    def _roll_back(self, alarm: Alarm) -> None:
        failed = self.progress
        folder = self.plan.checkpoints

        def choose() -> Checkpoint:
            choices = rollback_choices(folder.listing(), failed, alarm, self.recipe)
            return folder.first_intact(choices, lambda text: self._report("note", text=text))

        self._restore(self._shared(choose))
        self.progress, action = recovered(self.learner, self.progress, failed, alarm, self.recipe)
        self.process_group.broadcast_weights(self.learner.networks.values())
        details = {
            "alarm": asdict(alarm),
            "action": action,
            "stage": self.recipe.stages[failed.stage].name,
            "try": failed.tries + 1,
        }
        self._advance(rollbacks=(*failed.rollbacks, describe_alarm(details)))
        self._report("alarm", failed.total_step, curve=list(self._curve), **details)
        self._curve.clear()
        self._save()

    def _shared(self, choose: Callable[[], Checkpoint]) -> Checkpoint:
        """The leader's choice, which the others read for themselves."""
        chosen = choose() if self.process_group.is_rank_zero else None
        listed = self.process_group.broadcast([chosen.listed] if chosen else [])
        return chosen or self.plan.checkpoints.first_intact(listed, lambda _: None)

    def _restore(self, checkpoint: Checkpoint) -> None:
        self.progress = checkpoint.progress
        self.learner = self.plan.new_learner(self.compute, self.progress.stage)
        self.learner.load_state(checkpoint.tensors)

    def _save(self, *, is_validated: bool = False, is_interim: bool = False) -> None:
        state = self.learner.state()
        folder = self.plan.checkpoints
        if self.process_group.size > 1 and not self.process_group.all_agree(_digest(state)):
            raise TsmnetError("the workers' weights have drifted apart; a device may be faulty")
        if self.process_group.is_rank_zero:
            serial = folder.next_serial()
            if is_validated:
                self._rank_and_sample(serial)
            self.journal.flush()
            file = folder.save(serial, self.progress, state, is_interim=is_interim)
            is_best = any(best.serial == serial for best in self.progress.best.values())
            self._report("checkpoint", file=file.url, is_best=is_best)
            self.journal.flush()
            folder.prune(self.progress, self.recipe)
        self._saved_at = time.monotonic()

    def _validate(self) -> Alarm | None:
        measures, _ = self._measure()
        guard, alarm = observe_validation(
            self.progress.guard, measures, self.recipe.guard, self.recipe.undecided_loss
        )
        self._advance(guard=guard)
        return alarm

    def _validate_start(self) -> None:
        """Later validations are compared with this one, and it is the best until one beats it."""
        measures, scores = self._measure()
        progress = self.progress
        is_rank_zero = self.process_group.is_rank_zero
        listing = self.plan.checkpoints.listing() if is_rank_zero else []
        firsts = [c.serial for c in listing if (c.stage, c.step) == (progress.stage, 0)]
        serial = self.process_group.broadcast(max(firsts, default=0))
        by_clip = scores.model_dump(exclude={"clips"}) if scores else {"distances": ()}
        self._advance(
            start=Start(serial=serial, **by_clip), guard=observe_start(progress.guard, measures)
        )
        if progress.stage == 0:
            self._advance(origin=self._on_last_clips(scores))
        score = measures.get(BEST_BY, math.nan)
        if self._held_out and not progress.to_beat and math.isfinite(score):
            self._advance(best=progress.best | {progress.stage: Best(serial=serial, score=score)})

    def _on_last_clips(self, on_these: Scores | None) -> Scores | None:
        """The whole run is judged on the audio that it ends with."""
        last = self.recipe.stages[-1].data
        if last == self.recipe.stages[self.progress.stage].data:
            return on_these
        is_rank_zero = self.process_group.is_rank_zero
        found = self._new_validator(last).scores(self.learner) if is_rank_zero else None
        return self.process_group.broadcast(found)

    def _measure(self) -> tuple[Metrics, Scores | None]:
        """Rank 0 measures, and tells the others."""
        found = self._validator.measure(self.learner) if self.process_group.is_rank_zero else None
        measures, scores = self.process_group.broadcast(found) or ({}, None)
        measures |= changes(scores, self.progress) if scores else {}
        kind = "validation" if self._held_out else "training_crops"  # which serve the guard alone
        self._report("metrics", values={f"{kind}/{k}": v for k, v in measures.items()})
        finite = {name: value for name, value in measures.items() if math.isfinite(value)}
        validated = Validated(step=self.progress.total_step, measures=finite, scores=scores)
        self._advance(validated=validated if self._held_out else None)
        return measures, scores

    def _rank_and_sample(self, serial: int) -> None:
        recipe = self.recipe
        progress = self.progress
        measures = progress.validated.measures if progress.validated else {}
        score = measures.get(BEST_BY)
        best = progress.to_beat
        if score is None and self._held_out:
            return
        is_sound = not is_undecided(progress.guard, recipe.guard)
        # A discriminator is there to give up some distance, so the latest sound one is the best.
        is_traded = recipe.stages[progress.stage].trades_distance
        if score is not None and is_sound and (not best or score < best.score or is_traded):
            best = Best(serial=serial, score=score, measures=measures)
            self._advance(best=progress.best | {progress.stage: best})
        every = recipe.checkpoint_interval(progress.stage) * recipe.validation.samples_every
        if progress.step % every == 0 or progress.has_ended_stage(recipe):
            self._report("samples", clips=self._validator.samples(self.learner))

    @property
    def _held_out(self) -> bool:
        """Whether any of the stage's corpora has a validation split."""
        names = self.recipe.stages[self.progress.stage].data
        return any(self.plan.validation[name].spans for name in names)

    @property
    def _validator(self) -> Validator:
        names = self.recipe.stages[self.progress.stage].data
        if names not in self._validators:
            self._validators = {names: self._new_validator(names)}
        return self._validators[names]

    def _new_validator(self, names: tuple[str, ...]) -> Validator:
        splits = [split for name in names if (split := self.plan.validation[name]).spans]
        splits = splits or [self.plan.training[name] for name in names]
        return Validator(self.recipe, held_out(splits, self.recipe.model.sample_rate))

    def _log(self, window: list[Metrics]) -> None:
        values = self._meter.close_window()
        for key in {key for metrics in window for key in metrics}:
            if finite := [m[key] for m in window if math.isfinite(m.get(key, math.nan))]:
                values[key] = float(np.mean(finite))
        self._curve.append({"step": self.progress.step, **values})
        own = [peak_memory() / 1e9, (peak_gpu_memory(self.compute.device) or 0) / 1e9]
        memory, gpu_memory = self.process_group.all_reduce_max(own, self.compute.device)
        values |= {"restarts": self.plan.restarts, "peak_memory_gb": memory}
        values |= {"peak_gpu_memory_gb": gpu_memory} if gpu_memory else {}
        named = {f"train/{key}": value for key, value in values.items()}
        pace = self._meter.steps_per_second
        self._report("metrics", values={"stage": self.progress.stage, **named}, pace=pace)

    def _state(self) -> dict[str, Any]:
        """What `tsmnet status` reads, and the next start goes on from."""
        return {
            "time": time.time(),
            "steps_per_second": self._meter.steps_per_second,
            "pace": [*self._meter.windows],
            "hardware": self._hardware,
            "restarts": self.plan.restarts,
            "progress": self.progress.model_dump(mode="json"),
        }

    def _report(self, kind: str, step: int | None = None, **fields: Any) -> None:
        if self.process_group.is_rank_zero:
            self.journal.add(kind, self.progress.total_step if step is None else step, **fields)

    def _advance(self, **changes: Any) -> None:
        self.progress = self.progress.model_copy(update=changes)


def _digest(state: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for key in sorted(state):
        digest.update(state[key].tobytes())
    return digest.hexdigest()
