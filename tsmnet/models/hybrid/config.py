"""The hybrid's shape. Window lengths are in samples at 22,050 Hz and scale with the rate."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from tsmnet.models.base import Settings

Window = Literal[128, 256, 512, 1024, 2048, 4096]
BANDS = {128: 6, 256: 9, 512: 13, 1024: 21, 2048: 28, 4096: 37}  # up to 11,025 Hz, for each window
TRAINED_OCTAVES = 2  # of speed, either way; the networks take any further one for the nearest

# The order of each network's inputs and outputs is part of the weights' format.
SOURCE_FEATURES = (
    "level",
    "prominence",
    "flatness",
    "flux",
    "rise",
    "height",
    "speed",
    "strain",
    "fit",
    "attack",
    "survey_flatness",
    "survey_flux",
)
GATE_FEATURES = (*SOURCE_FEATURES, "long_gain", "long_error", "short_gain", "short_error")
REFINER_FEATURES = (*SOURCE_FEATURES, "gain", "error", "short_share")
STEP_UP, STEP_DOWN, ENVELOPE_STEP, ENVELOPE_LIFT, SHORT_SHARE = range(5)  # the last is the gate's
REFINER_OUTPUTS = 4
GATE_OUTPUTS = 5


class Framing(NamedTuple):
    window: int
    overlap: int

    @property
    def hop(self) -> int:
        return self.window // self.overlap


class NetworkConfig(Settings):
    window: Window
    overlap: Literal[2, 4]  # frames that cover each sample; 2 costs half as much
    dilations: tuple[Annotated[int, Field(ge=1, le=32)], ...] = Field(min_length=1, max_length=8)

    @property
    def framing(self) -> Framing:
        return Framing(self.window, self.overlap)


class HybridConfig(Settings):
    architecture: Literal["hybrid"] = "hybrid"
    sample_rate: int = Field(22050, ge=8000, le=192_000)  # of its corpus; it runs at any rate
    width: int = Field(32, ge=1, le=256)
    gate: NetworkConfig = NetworkConfig(window=512, overlap=4, dilations=(1, 3, 9))
    refiners: tuple[NetworkConfig, ...] = Field(
        (
            NetworkConfig(window=4096, overlap=4, dilations=(1, 2)),
            NetworkConfig(window=1024, overlap=4, dilations=(1, 3)),
        ),
        min_length=1,
        max_length=12,
    )

    @property
    def survey(self) -> Framing:
        """The longest window, which tells every network how tonal each band is."""
        return max(refiner.framing for refiner in self.refiners)

    @property
    def networks(self) -> dict[str, tuple[NetworkConfig, int, int]]:
        """By the prefix of their weights: the shape, and the numbers of inputs and outputs."""
        refiners = {
            f"refiners.{index}": (refiner, len(REFINER_FEATURES), REFINER_OUTPUTS)
            for index, refiner in enumerate(self.refiners)
        }
        return {"gate": (self.gate, len(GATE_FEATURES), GATE_OUTPUTS), **refiners}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        width = self.width
        shapes = dict[str, tuple[int, ...]]()
        for name, (network, inputs, outputs) in self.networks.items():
            layers = {"entry": (width, inputs), "exit": (outputs, width)}
            for index in range(len(network.dilations)):
                layers[f"mixes.{index}"] = (width, width)
                shapes[f"{name}.taps.{index}"] = (width, 1, 3, 3)
            for layer, shape in layers.items():
                shapes |= {f"{name}.{layer}.weight": shape, f"{name}.{layer}.bias": shape[:1]}
        return shapes
