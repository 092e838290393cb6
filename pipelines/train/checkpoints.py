"""The checkpoint format: one safetensors file, with its checksum in its name."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import safetensors.numpy
from pydantic import Field

from pipelines.storage import Place
from pipelines.tables import FORMAT_VERSION, check_version
from pipelines.train.recipe import Recipe
from tsmnet.errors import TsmnetError
from tsmnet.models.base import Settings, Weights
from tsmnet.training.guard import GuardState, is_undecided
from tsmnet.training.learner import MODEL

NAME = re.compile(r"(\d+)-stage(\d+)-step(\d+)-([0-9a-f]{16})\.safetensors")


class Best(Settings):
    serial: int
    score: float


class Progress(Settings):
    """Everything besides the tensors. With the recipe's seed it fixes all random draws."""

    stage: int = 0
    step: int = 0  # within the stage; also the data position
    earlier_steps: int = 0  # of the stages before
    tries: int = 0  # recoveries in this stage; each reshuffles the data
    rate_scales: dict[str, float] = Field(default_factory=dict)
    guard: GuardState = GuardState()
    best: dict[int, Best] = Field(default_factory=dict)  # by stage
    last_trouble: str = ""

    @property
    def total_step(self) -> int:
        return self.earlier_steps + self.step

    def has_diverged(self, recipe: Recipe) -> bool:
        return self.tries > recipe.recovery.max_tries

    def has_ended_stage(self, recipe: Recipe) -> bool:
        """A stage runs over until the guard has decided, so that it never ends in trouble."""
        steps = recipe.stages[self.stage].steps
        return self.step >= steps and not is_undecided(self.guard, recipe.guard)

    def has_ended(self, recipe: Recipe) -> bool:
        is_last = self.stage == len(recipe.stages) - 1
        return self.has_diverged(recipe) or (is_last and self.has_ended_stage(recipe))


@dataclass(frozen=True, order=True)
class Listed:
    serial: int  # rises with every save, also after a rollback
    stage: int
    step: int
    name: str


@dataclass(frozen=True)
class Checkpoint:
    listed: Listed
    progress: Progress
    tensors: Weights

    @property
    def model_weights(self) -> Weights:
        prefix = f"{MODEL}/"
        return {k.removeprefix(prefix): v for k, v in self.tensors.items() if k.startswith(prefix)}


@dataclass(frozen=True)
class CheckpointFolder:
    place: Place

    def listing(self) -> list[Listed]:
        matches = (NAME.fullmatch(entry.name) for entry in self.place.walk())
        return sorted(Listed(int(m[1]), int(m[2]), int(m[3]), m[0]) for m in matches if m)

    def next_serial(self) -> int:
        return max((listed.serial for listed in self.listing()), default=0) + 1

    def save(self, serial: int, progress: Progress, tensors: dict[str, np.ndarray]) -> None:
        document = {"format_version": FORMAT_VERSION, **progress.model_dump(mode="json")}
        content = safetensors.numpy.save(tensors, {"tsmnet": json.dumps(document)})
        name = f"{serial:06d}-stage{progress.stage}-step{progress.step}-{_digest(content)}"
        (self.place / f"{name}.safetensors").write(content)

    def load(self, listed: Listed) -> Checkpoint | None:
        """None if it is damaged or gone."""
        content = (self.place / listed.name).read_if_present()
        if content is None or _digest(content) not in listed.name:
            return None
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
        document = json.loads(header["__metadata__"]["tsmnet"])
        check_version(self.place / listed.name, document.pop("format_version"))
        return Checkpoint(
            listed, Progress.model_validate(document), safetensors.numpy.load(content)
        )

    def first_intact(self, choices: Iterable[Listed], warn: Callable[[str], None]) -> Checkpoint:
        for listed in choices:
            if checkpoint := self.load(listed):
                return checkpoint
            warn(f"checkpoint {listed.name} is damaged; falling back to the one before")
        raise TsmnetError(f"{self.place} has no intact checkpoint; start again with another --out")

    def latest(self, warn: Callable[[str], None]) -> Checkpoint:
        return self.first_intact(reversed(self.listing()), warn)

    def prune(self, progress: Progress, recipe: Recipe) -> None:
        """Keeps the newest, each stage's best, and all that a rollback could still ask for."""
        everything = self.listing()
        past = [c for c in everything if c.stage < progress.stage]
        line = [c for c in everything if c.stage == progress.stage and c.step <= progress.step]
        horizon = (progress.guard.onset or progress.step) - recipe.recovery.lookback
        anchor = max((c.step for c in line if c.step < horizon), default=0)
        kept = {c for c in line if c.step == 0 or c.step >= anchor}
        kept.update([*past, *line][-recipe.checkpoints.keep :])
        best = {best.serial for best in progress.best.values()}
        self.place.delete(c.name for c in everything if c not in kept and c.serial not in best)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
