"""The hybrid's part of a recipe."""

from typing import Annotated

from pydantic import Field

from tsmnet.models.base import Settings
from tsmnet.models.hybrid.config import HybridConfig


class HybridLosses(Settings):
    mel_distance: float = Field(13.0, ge=0)
    scene_distance: float = Field(0.5, ge=0)
    partials: float = Field(0.2, ge=0)
    harmonics: float = Field(2.0, ge=0)
    purity: float = Field(0.22, ge=0)
    pulses: float = Field(0.5, ge=0)
    attacks: float = Field(2.0, ge=0)
    level: float = Field(1.0, ge=0)
    gate: float = Field(0.8, ge=0)
    waveform: float = Field(0.15, ge=0)
    onsets: float = Field(0.3, ge=0)
    pre_echo: float = Field(0.05, ge=0)
    peaks: float = Field(0.25, ge=0)
    hits: float = Field(0.5, ge=0)
    texture: float = Field(1.0, ge=0)
    dropouts: float = Field(2.0, ge=0)


class HybridOptimiser(Settings):
    learning_rate: float = Field(0.012, gt=0)
    warmup: int = Field(40, ge=1)
    max_gradient_norm: float = Field(0.5, gt=0)


class ExampleSettings(Settings):
    scenes: int = Field(1, ge=0)  # for each real crop
    restored: float = Field(0, ge=0, le=1)  # the share of slowed real crops that become true pairs
    scored: float = Field(0, ge=0, le=1)  # the share of real crops that give way to a score
    sound_font: str | None = None  # that FluidSynth plays those with, if not its default one
    # Steps take these in turn.
    sample_rates: tuple[Annotated[int, Field(ge=8000, le=96000)], ...] = Field(
        (22050,), min_length=1
    )


class Adversary(Settings):
    """For a stage that is `adversarial`."""

    weight: float = Field(0.8, ge=0)
    learning_rate: float = Field(3e-3, gt=0)  # the model's peak
    discriminator_learning_rate: float = Field(5e-4, gt=0)
    head_start: int = Field(130, ge=0)  # steps, and at most a third of the stage


class HybridSettings(Settings):
    model: HybridConfig = HybridConfig()
    loss: HybridLosses = HybridLosses()
    optimiser: HybridOptimiser = HybridOptimiser()
    examples: ExampleSettings = ExampleSettings()
    adversary: Adversary = Adversary()
