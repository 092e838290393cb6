"""What a run saves, and which of its checkpoints it keeps."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from pydantic import Field

from pipelines.storage import StoragePath
from pipelines.storage.run_files import (
    Header,
    Listed,
    Tensors,
    list_checkpoints,
    model_weights,
    read_checkpoint,
    write_checkpoint,
)
from pipelines.train.recipe.schema import Recipe
from tsmnet.errors import TsmnetError
from tsmnet.models.base import Settings, Weights
from tsmnet.training.guard import GuardState, is_undecided

BEST_BY = "stretch_distance"  # the measure whose lowest value is the best


class Best(Settings):
    serial: int
    score: float
    measure: str = BEST_BY
    is_outdated: bool = False  # no new score can be compared with it
    measures: dict[str, float] = Field(default_factory=dict)  # of its validation


class Scores(Settings):
    """Of each clip of a validation, so that two validations can be compared in pairs."""

    clips: str  # a digest of their audio
    distances: tuple[float, ...]
    grain_losses: tuple[float, ...]  # of the slowed ones


class Validated(Settings):
    step: int  # over all stages
    measures: dict[str, float]  # the finite ones
    scores: Scores | None = None


class Start(Settings):
    """The validation of the weights that a stage began with."""

    serial: int
    distances: tuple[float, ...]  # by clip
    grain_losses: tuple[float, ...] = ()


class Progress(Settings):
    """Everything besides the tensors. With the recipe's seed it fixes all random draws."""

    stage: int = 0
    step: int = 0  # within the stage; also the data position
    earlier_steps: int = 0  # of the stages before
    tries: int = 0  # recoveries in this stage; each reshuffles the data
    relapses: int = 0  # of those, the latest in a row that did not get past the trouble before
    last_alarm_step: int = 0
    rate_scales: dict[str, float] = Field(default_factory=dict)
    guard: GuardState = GuardState()
    best: dict[int, Best] = Field(default_factory=dict)  # by stage
    validated: Validated | None = None  # the latest
    start: Start | None = None  # of this stage; None if the validation has changed since
    origin: Scores | None = None  # of the run's first weights, on the last stage's clips
    ended: dict[int, dict[str, float]] = Field(
        default_factory=dict
    )  # earlier stages' last measures
    last_trouble: str = ""
    rollbacks: tuple[str, ...] = ()  # of all stages, in words

    @property
    def total_step(self) -> int:
        return self.earlier_steps + self.step

    @property
    def to_beat(self) -> Best | None:
        best = self.best.get(self.stage)
        return None if not best or best.is_outdated else best

    def in_next_stage(self) -> "Progress":
        lasting = ("best", "validated", "rollbacks", "origin")
        kept = {name: getattr(self, name) for name in lasting}
        ended = self.ended | ({self.stage: self.validated.measures} if self.validated else {})
        return Progress(stage=self.stage + 1, earlier_steps=self.total_step, ended=ended, **kept)

    def has_diverged(self, recipe: Recipe) -> bool:
        return self.tries > recipe.recovery.max_tries

    def has_ended_stage(self, recipe: Recipe) -> bool:
        """A stage runs over until the guard has decided, so that it never ends in trouble."""
        steps = recipe.stages[self.stage].steps
        return self.step >= steps and not is_undecided(self.guard, recipe.guard)

    def has_ended(self, recipe: Recipe) -> bool:
        is_last = self.stage == len(recipe.stages) - 1
        return self.has_diverged(recipe) or (is_last and self.has_ended_stage(recipe))


@dataclass(frozen=True)
class Checkpoint:
    listed: Listed
    progress: Progress
    tensors: Tensors

    @property
    def model_weights(self) -> Weights:
        return model_weights(self.tensors)


@dataclass(frozen=True)
class CheckpointFolder:
    root: StoragePath
    model: Settings | None = None  # saved with each, so that it is a MODEL by itself

    def listing(self) -> list[Listed]:
        return list_checkpoints(self.root)

    def next_serial(self) -> int:
        return max((listed.serial for listed in self.listing()), default=0) + 1

    def save(
        self, serial: int, progress: Progress, tensors: Tensors, *, is_interim: bool = False
    ) -> StoragePath:
        model = self.model.model_dump(mode="json") if self.model else None
        header = Header(progress.model_dump(mode="json"), model)
        return self.root / write_checkpoint(
            self.root, serial, header, tensors, is_interim=is_interim
        )

    def load(self, listed: Listed) -> Checkpoint | None:
        """None if it is damaged or gone."""
        if (found := read_checkpoint(self.root / listed.name)) is None:
            return None
        header, tensors = found
        return Checkpoint(listed, Progress.model_validate(header.progress), tensors)

    def first_intact(self, choices: Iterable[Listed], warn: Callable[[str], None]) -> Checkpoint:
        for listed in choices:
            if checkpoint := self.load(listed):
                return checkpoint
            warn(f"checkpoint {listed.name} is damaged; falling back to the one before")
        raise TsmnetError(f"{self.root} has no intact checkpoint; start again with another --out")

    def latest(self, warn: Callable[[str], None]) -> Checkpoint:
        return self.first_intact(reversed(self.listing()), warn)

    def prune(self, progress: Progress, recipe: Recipe) -> None:
        """Keeps the newest, each stage's best, and all that a rollback could still ask for."""
        everything = self.listing()
        regular = [c for c in everything if not c.is_interim]
        past = [c for c in regular if c.stage < progress.stage]
        line = [c for c in regular if c.stage == progress.stage and c.step <= progress.step]
        horizon = (progress.guard.onset or progress.step) - recipe.recovery.lookback
        anchor = max((c.step for c in line if c.step < horizon), default=0)
        kept = {c for c in line if c.step == 0 or c.step >= anchor}
        kept.update([*past, *line][-recipe.checkpoints.keep :], everything[-1:])
        best = {best.serial for best in progress.best.values()}
        self.root.delete(c.name for c in everything if c not in kept and c.serial not in best)
