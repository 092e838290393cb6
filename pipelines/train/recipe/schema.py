"""What a recipe may hold. Defaults are those of the paper and its authors' code."""

import math
from abc import abstractmethod
from itertools import accumulate
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from pipelines.environment import Device
from tsmnet.dsp.timing.time_map import MAX_SPEED, MIN_SPEED
from tsmnet.models.base import Settings
from tsmnet.training.gan import GanLearner, GanSettings
from tsmnet.training.guard import GuardSettings
from tsmnet.training.hybrid.settings import HybridSettings
from tsmnet.training.learner import ComputeConfig, Learner

LEAST_VALIDATIONS, LEAST_INTERVAL = 4, 10  # in a stage; and in steps between two
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]*$", max_length=100)]
Names = Annotated[
    tuple[Name, ...],
    BeforeValidator(lambda v: [v] if isinstance(v, str) else v),
    Field(min_length=1),
]


class Stage(Settings):
    name: Name
    data: Names  # drawn from in turn; repeat a name to draw from it more often
    steps: int = Field(ge=1)

    @property
    def trades_distance(self) -> bool:
        """Whether it is for a quality that the spectral distance does not see."""
        return False


class HybridStage(Stage):
    adversarial: bool = False

    @property
    def trades_distance(self) -> bool:
        return self.adversarial


class Batches(Settings):
    size: int = Field(16, ge=1)  # over all workers
    samples: int = Field(8192, ge=256)
    min_gain: float = Field(0.3, gt=0)
    max_gain: float = Field(1.0, gt=0)


class Recovery(Settings):
    max_tries: int = Field(3, ge=0)  # in each stage
    lookback: int = Field(1000, ge=0)  # trouble shows some steps after its cause
    rate_factor: float = Field(0.5, gt=0, le=1)


class Checkpoints(Settings):
    every: int = Field(2000, ge=1)
    keep: int = Field(3, ge=2)
    minutes: float | None = Field(10, gt=0)  # the longest time without one


class Validation(Settings):
    crops: int = Field(64, ge=1)
    clips: int = Field(16, ge=1)
    speeds: tuple[Annotated[float, Field(ge=MIN_SPEED, le=MAX_SPEED)], ...] = (0.5, 0.8, 1.5, 2.0)
    samples_every: int = Field(5, ge=1)  # validations


class Runtime(Settings):
    device: Device = "auto"
    start_timeout: float | None = Field(3600, ge=0)  # seconds to wait for the workers' resources
    precision: Literal["float32", "bfloat16"] = "float32"
    compile: bool = False
    cudnn_benchmark: bool = False
    tf32: bool | None = None  # None is torch's choice: for convolutions, but not for products
    pin_memory: bool = True
    cpus_per_worker: int | None = Field(None, ge=1)
    max_failures: int = Field(10, ge=0)
    log_every: int = Field(50, ge=1)
    tracking_patience: float = Field(600, ge=0)  # seconds to wait for MLflow at the end


class Recipe(Settings):
    """The part that every architecture shares."""

    takes_any_rate: ClassVar[bool] = False  # crops of other corpora are resampled

    name: Name
    model: Any
    seed: int = Field(0, ge=0, lt=2**31)
    start_from: str | None = None
    stages: tuple[Stage, ...] = Field(min_length=1)
    batch: Batches = Batches()
    guard: GuardSettings = GuardSettings()
    recovery: Recovery = Recovery()
    checkpoints: Checkpoints = Checkpoints()
    validation: Validation = Validation()
    runtime: Runtime = Runtime()

    @abstractmethod
    def learner(self, compute: ComputeConfig, seed: int, stage: int = 0) -> Learner: ...

    @property
    def undecided_loss(self) -> float:
        """Of a discriminator that cannot tell real audio from the model's."""
        return 0

    def checkpoint_interval(self, stage: int) -> int:
        """A short stage is still validated several times."""
        short = max(LEAST_INTERVAL, math.ceil(self.stages[stage].steps / LEAST_VALIDATIONS))
        return min(self.checkpoints.every, short)

    @field_validator("stages", mode="before")
    @classmethod
    def _inherit_data(cls, stages: Any) -> Any:
        """A stage that names no data goes on with that of the stage before."""
        if not isinstance(stages, list) or not all(isinstance(one, dict) for one in stages):
            return stages
        return [*accumulate(stages, lambda before, one: {"data": before.get("data")} | one)]

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        if len({stage.name for stage in self.stages}) < len(self.stages):
            raise ValueError("stages: two stages have the same name")
        if self.batch.min_gain > self.batch.max_gain:
            raise ValueError("batch.min_gain is above batch.max_gain")
        return self


class GanRecipe(GanSettings, Recipe):
    def learner(self, compute: ComputeConfig, seed: int, stage: int = 0) -> Learner:
        return GanLearner(self, compute, seed)

    @property
    def undecided_loss(self) -> float:
        return 2 * self.discriminator.scales

    @model_validator(mode="after")
    def _check_crops(self) -> Self:
        hop = self.model.hop
        shortest = max(hop * self.model.min_frames, 8 << self.discriminator.scales)
        if self.batch.samples % hop or self.batch.samples < shortest:
            raise ValueError(f"batch.samples must be a multiple of {hop}, and at least {shortest}")
        return self


class HybridRecipe(HybridSettings, Recipe):
    takes_any_rate = True

    stages: tuple[HybridStage, ...] = Field(min_length=1)

    def learner(self, compute: ComputeConfig, seed: int, stage: int = 0) -> Learner:
        # Here, because its signal processing takes a second to import in each of Ray's processes.
        from tsmnet.training.hybrid.adversarial import AdversarialLearner
        from tsmnet.training.hybrid.learner import HybridLearner

        kind = AdversarialLearner if self.stages[stage].adversarial else HybridLearner
        return kind(self, compute, seed)

    @model_validator(mode="after")
    def _check_runtime(self) -> Self:
        if self.runtime.compile or self.runtime.precision != "float32":
            raise ValueError("runtime.compile and runtime.precision are for the paper's network")
        return self


RECIPE_TYPES: dict[str, type[Recipe]] = {"neuralgram": GanRecipe, "hybrid": HybridRecipe}
