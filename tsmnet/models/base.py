"""The one interface between an architecture and everything that uses it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from pydantic import BaseModel, ConfigDict

from tsmnet.arrays import Audio
from tsmnet.tape import Tape
from tsmnet.timemap import TimeMap

Weights = Mapping[str, np.ndarray]


class Settings(BaseModel):
    """Typed settings that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


@dataclass(frozen=True)
class Passage:
    """One piece of audio on its way through a model."""

    source: Tape
    time_map: TimeMap
    sample_rate: int
    block: int  # output samples to work on at a time; it must not change the result

    def until(self, stop: int) -> int:
        """`stop`, or the output's length if the output ends before it."""
        self.source.reach(math.ceil(self.time_map.to_source(stop + 1)) + 1)
        if self.source.length is None:
            return stop
        return min(stop, self.time_map.output_length(self.source.length))


class StretchModel(ABC):
    """Maps audio and a time map to audio. It keeps no state between passages."""

    config_type: ClassVar[type[Settings]]  # has an `architecture` field that names the class
    uses_gpu: ClassVar[bool] = False
    sample_rate: int | None = None  # the only rate it works at, if it has one

    def __init__(self, config: Any, weights: Weights, device: str | None = None) -> None:
        """Raises ModelError when the weights do not fit the config."""
        self.config = config
        self.weights = weights

    @abstractmethod
    def context(self, sample_rate: int) -> int:
        """How many input samples it may still read before the place its output has reached."""

    @abstractmethod
    def render(self, passage: Passage) -> Iterator[Audio]:
        """The output from its first sample on. What runs past its length is cut off."""
