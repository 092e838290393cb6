"""The hybrid's shape. Window lengths are in samples at 22,050 Hz and scale with the rate."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from tsmnet.models.base import Settings
from tsmnet.models.hybrid.signal_path import LIVE_GATE, PRESETS, Framing, SignalPath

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
)
SURVEY_FEATURES = ("survey_flatness", "survey_flux")
INPUT_FEATURES = ("gain", "error")  # of the audio that a pass is given
SHORT_FEATURES = ("short_gain", "short_error")  # for a pass that blends
SHARE_FEATURES = ("short_share",)  # for a pass after one that blends
LATER_FEATURES = ("exactness", "onset")  # from version 2 on
LATER_SHORT_FEATURES = ("agreement",)
TEXTURE_FEATURES = ("noisiness",)  # from version 3 on
# A pass that does not blend lacks the last.
CONTROLS = ("step_up", "step_down", "envelope_step", "envelope_lift", "short_share")
STEP_UP, STEP_DOWN, ENVELOPE_STEP, ENVELOPE_LIFT, SHORT_SHARE = range(len(CONTROLS))


class Shape(Settings):
    """Stored without the later fields that it does not use, so that its checksum stays the same."""

    later_fields: ClassVar[tuple[str, ...]]

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = type(self).model_fields
        return {
            name: value
            for name, value in dump(self).items()
            if name not in self.later_fields or value != fields[name].default
        }


class NetworkConfig(Shape):
    later_fields = ("blends",)

    window: Window
    overlap: Literal[2, 4]  # frames that cover each sample; 2 costs half as much
    dilations: tuple[Annotated[int, Field(ge=1, le=32)], ...] = Field(min_length=1, max_length=8)
    blends: bool = False  # with the short rendering, as the gate always does

    @property
    def framing(self) -> Framing:
        return Framing(self.window, self.overlap)


class PassShape(NamedTuple):
    name: str  # the prefix of its weights
    framing: Framing
    dilations: tuple[int, ...]
    blends: bool
    steers: bool  # also moves each bin's mix of channels toward the source's
    features: tuple[str, ...]
    is_causal: bool
    rests_when_slowing: bool

    @property
    def outputs(self) -> int:
        return SHORT_SHARE + self.blends


class HybridConfig(Shape):
    later_fields = ("version", "live")

    architecture: Literal["hybrid"] = "hybrid"
    version: Literal[1, 2, 3] = 1  # of the signal path, which the weights were trained for
    live: bool = False  # looks so little ahead that it can play as its source arrives
    sample_rate: int = Field(22050, ge=8000, le=192_000)  # of its corpus; it runs at any rate
    width: int = Field(32, ge=1, le=256)
    gate: NetworkConfig = NetworkConfig(window=512, overlap=4, dilations=(1, 3, 9))
    refiners: tuple[NetworkConfig, ...] = Field(
        (
            NetworkConfig(window=4096, overlap=4, dilations=(1, 2)),
            NetworkConfig(window=1024, overlap=4, dilations=(1, 3)),
        ),
        max_length=12,
    )

    @model_validator(mode="after")
    def _check_version(self) -> Self:
        has_path = (self.version, self.live) in PRESETS
        if self.live and (not has_path or self.gate.framing != LIVE_GATE or self.refiners):
            raise ValueError(
                "`live` needs version 2 or later, the default window and overlap, and no refiners"
            )
        blends = any(network.blends for network in (self.gate, *self.refiners))
        if blends and not self.path.allows_later_blends:
            raise ValueError("`blends` needs version 2")
        if not self.path.survey and not self.refiners:
            raise ValueError("`refiners` needs at least one network")
        return self

    @property
    def path(self) -> SignalPath:
        return PRESETS[self.version, self.live]

    @property
    def format_version(self) -> int:
        return self.version

    @property
    def survey(self) -> Framing:
        """The longest window, which tells every network how tonal each band is."""
        return self.path.survey or max(refiner.framing for refiner in self.refiners)

    @property
    def passes(self) -> list[PassShape]:
        networks = {f"refiners.{index}": refiner for index, refiner in enumerate(self.refiners)}
        path, passes = self.path, list[PassShape]()
        for index, (name, network) in enumerate(({"gate": self.gate} | networks).items()):
            is_gate = name == "gate"
            blends = network.blends or is_gate
            features = [*SOURCE_FEATURES, *SURVEY_FEATURES, *INPUT_FEATURES]
            features += SHORT_FEATURES if blends else ()
            features += () if is_gate else SHARE_FEATURES
            if path.has_later_features:
                features += LATER_FEATURES + (LATER_SHORT_FEATURES if blends else ())
            features += TEXTURE_FEATURES if path.splices_textures else ()
            steers = path.steering_passes is None or index in path.steering_passes
            passes.append(
                PassShape(
                    name,
                    network.framing,
                    network.dilations,
                    blends,
                    steers,
                    tuple(features),
                    path.is_causal,
                    rests_when_slowing=not (is_gate or path.refines_when_slowing),
                )
            )
        return passes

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
