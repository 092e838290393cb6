"""The hybrid's shape, and what a live one does differently.

Window lengths are in samples at 22,050 Hz and scale with the rate.
"""

from typing import Annotated, ClassVar, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from tsmnet.dsp.attacks.attack_map import Zone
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
    "exactness",
    "onset",
    "noisiness",
)
NARROWBAND_FEATURES = ("narrowband_flatness", "narrowband_flux")
INPUT_FEATURES = ("gain", "error", "held")  # of the audio that a pass is given
SHORT_FEATURES = ("short_gain", "short_error", "agreement")
GATE_FEATURES = (*SOURCE_FEATURES, *NARROWBAND_FEATURES, *INPUT_FEATURES, *SHORT_FEATURES)
REFINER_FEATURES = (*SOURCE_FEATURES, *NARROWBAND_FEATURES, *INPUT_FEATURES, "short_share")
# A refiner lacks the last.
CONTROLS = ("step_up", "step_down", "envelope_step", "envelope_lift", "short_share")
STEP_UP, STEP_DOWN, ENVELOPE_STEP, ENVELOPE_LIFT, SHORT_SHARE = range(len(CONTROLS))


class Framing(NamedTuple):
    window: int
    overlap: int

    @property
    def hop(self) -> int:
        return self.window // self.overlap


LIVE_WINDOW, LIVE_HOP = 1280, 256  # of a live model's long rendering
LIVE_GATE, LIVE_NARROWBAND = Framing(512, 4), Framing(2048, 4)


class SignalPath(NamedTuple):
    attack_zone: Zone  # in which all stages run at speed 1
    long_window: int
    long_hop: int | None  # if given, only the middle of a frame is played, which shortens the delay
    # No feature and no network looks at a later frame. There is no bass vocoder or stereo pass.
    is_causal: bool


OFFLINE = SignalPath(Zone(384, 512, fast_share=0.5), 1920, None, is_causal=False)
# A longer zone after an attack, or any when speeding up, would add to the delay.
LIVE = SignalPath(Zone(256, 192, fast_share=0), LIVE_WINDOW, LIVE_HOP, is_causal=True)


class NetworkConfig(Settings):
    window: Window
    overlap: Literal[2, 4]  # frames that cover each sample; 2 costs half as much
    dilations: tuple[Annotated[int, Field(ge=1, le=32)], ...] = Field(min_length=1, max_length=8)

    @property
    def framing(self) -> Framing:
        return Framing(self.window, self.overlap)


class PassShape(NamedTuple):
    name: str  # the prefix of its weights
    framing: Framing
    dilations: tuple[int, ...]
    is_gate: bool  # blends the renderings, and steers; a refiner acts only above speed 1
    is_causal: bool

    @property
    def features(self) -> tuple[str, ...]:
        return GATE_FEATURES if self.is_gate else REFINER_FEATURES

    @property
    def outputs(self) -> int:
        return SHORT_SHARE + self.is_gate


class HybridConfig(Settings):
    format_version: ClassVar[int] = 4

    architecture: Literal["hybrid"] = "hybrid"
    live: bool = False  # looks so little ahead that it can play as its source arrives
    sample_rate: int = Field(22050, ge=8000, le=192_000)  # of its corpus; it runs at any rate
    width: int = Field(32, ge=1, le=256)
    gate: NetworkConfig = NetworkConfig(window=512, overlap=4, dilations=(1, 3, 9))
    refiners: tuple[NetworkConfig, ...] = Field(
        (
            NetworkConfig(window=2048, overlap=4, dilations=(1, 2)),
            NetworkConfig(window=1024, overlap=4, dilations=(1, 3)),
        ),
        max_length=12,
    )

    @model_validator(mode="after")
    def _check_networks(self) -> Self:
        if self.live and (self.gate.framing != LIVE_GATE or self.refiners):
            raise ValueError("`live` needs the default window and overlap, and no refiners")
        if not self.live and not self.refiners:
            raise ValueError("`refiners` needs at least one network")
        return self

    @property
    def path(self) -> SignalPath:
        return LIVE if self.live else OFFLINE

    @property
    def narrowband(self) -> Framing:
        """The longest window, which tells every network how tonal each band is."""
        return max((refiner.framing for refiner in self.refiners), default=LIVE_NARROWBAND)

    @property
    def passes(self) -> list[PassShape]:
        refiners = {f"refiners.{index}": refiner for index, refiner in enumerate(self.refiners)}
        return [
            PassShape(name, network.framing, network.dilations, name == "gate", self.live)
            for name, network in ({"gate": self.gate} | refiners).items()
        ]

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        width = self.width
        shapes = dict[str, tuple[int, ...]]()
        for one in self.passes:
            layers = {"entry": (width, len(one.features)), "exit": (one.outputs, width)}
            for index in range(len(one.dilations)):
                layers[f"mixes.{index}"] = (width, width)
                shapes[f"{one.name}.taps.{index}"] = (width, 1, 3, 3)
            for layer, shape in layers.items():
                shapes[f"{one.name}.{layer}.weight"] = shape
                shapes[f"{one.name}.{layer}.bias"] = shape[:1]
        return shapes
