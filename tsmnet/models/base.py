"""The one interface between an architecture and everything that uses it, and its weights."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from tsmnet.arrays import Audio
from tsmnet.dsp.timing.render_context import RenderContext
from tsmnet.errors import ModelError

Weights = Mapping[str, np.ndarray]


class Settings(BaseModel):
    """Typed settings that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class StretchModel(ABC):
    """Maps audio and a time map to audio. This is the whole streaming contract:

    - `render` pulls from `context.source` as far ahead as it likes, and yields blocks of any size,
      from the output's first sample on. What runs past the output's length is cut off.
    - After each block, the caller releases the source up to `lookbehind` samples before the place
      that the output has reached. Reading further back is an error.
    - Neither the source's block sizes nor `context.block` may change the result.
    - All state lives in the call, so that one model can serve several streams and threads.
    """

    config_type: ClassVar[type[Settings]]  # has an `architecture` field that names the class
    uses_gpu: ClassVar[bool] = False
    sample_rate: int | None = None  # the only rate it works at, if it has one

    def __init__(self, config: Any, weights: Weights, device: str | None = None) -> None:
        """Raises ModelError when the weights do not fit the config."""
        self.config = config
        self.weights = weights

    def lookbehind(self, sample_rate: int) -> int:
        """In source samples, at speeds up to 4. 0 suits a model that reads them once, in order."""
        return 0

    @abstractmethod
    def render(self, context: RenderContext) -> Iterator[Audio]: ...


def check_weights(weights: Weights, shapes: Mapping[str, Sequence[int]]) -> None:
    problem = "the weights do not fit the configuration"
    for name, shape in shapes.items():
        if name not in weights:
            raise ModelError(f"{problem}: {name} is missing")
        if weights[name].shape != tuple(shape):
            raise ModelError(f"{problem}: {name} is {weights[name].shape}, not {tuple(shape)}")
        if not np.isfinite(weights[name]).all():
            raise ModelError(f"{name} holds NaN or infinite values")
    if unexpected := sorted(weights.keys() - shapes.keys()):
        raise ModelError(f"{problem}: {unexpected[0]} has no place in the network")
