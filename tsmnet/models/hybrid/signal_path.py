"""What each version of the hybrid does around its networks.

Weights only work with the path that they were trained for, so a released preset never changes.
Lengths are in samples at 22,050 Hz, and scale with the rate.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from tsmnet.dsp.attacks.clock import Zone


class Framing(NamedTuple):
    window: int
    overlap: int

    @property
    def hop(self) -> int:
        return self.window // self.overlap


LIVE_WINDOW, LIVE_HOP = 1280, 256  # of a live model's long rendering
LIVE_GATE, LIVE_SURVEY = Framing(512, 4), Framing(2048, 4)


@dataclass(frozen=True, kw_only=True)
class SignalPath:
    # The source's ends
    has_plain_lead_in: bool  # runs at speed 1 before the start, to begin in the source's own phase
    caps_predictions: bool  # what is predicted beyond the ends stays under the source's peak

    # The time map
    attack_zone: Zone | None  # if given, all stages run at speed 1 through each attack

    # The long rendering
    long_window: int
    long_hop: int | None  # if given, only the middle of a frame is played, which shortens the delay
    has_bass_vocoder: bool

    # The short rendering
    # Above this speed it takes the long one's phases where the sound is not periodic, so that a
    # blend does not cancel.
    follows_long_above: float
    guards_low_tones: bool  # splices them in phase, and leaves the deepest to the long one
    splices_exactly: bool  # a near-perfect fit is not rotated at all
    trusts_unbroken_runs: bool  # from an attack to the next splice, the source plays as it is
    splices_textures: bool  # noise is played in long pieces, and the networks are told where

    # The networks' passes
    is_causal: bool  # no feature and no network looks at a later frame
    survey: Framing | None  # tells how tonal each band is; None takes the longest refiner's
    has_later_features: bool
    allows_later_blends: bool  # a refiner may blend with the short rendering, as the gate does
    refines_when_slowing: bool  # if not, the refiners act only above speed 1
    steering_passes: tuple[int, ...] | None  # that correct the mix of channels; None is all
    has_stereo_pass: bool


FIRST = SignalPath(
    has_plain_lead_in=False,
    caps_predictions=False,
    attack_zone=None,
    long_window=2304,
    long_hop=None,
    has_bass_vocoder=False,
    follows_long_above=0,
    guards_low_tones=False,
    splices_exactly=False,
    trusts_unbroken_runs=False,
    splices_textures=False,
    is_causal=False,
    survey=None,
    has_later_features=False,
    allows_later_blends=False,
    refines_when_slowing=True,
    steering_passes=None,
    has_stereo_pass=True,
)
SECOND = replace(
    FIRST,
    has_plain_lead_in=True,
    caps_predictions=True,
    has_bass_vocoder=True,
    splices_exactly=True,
    trusts_unbroken_runs=True,
    has_later_features=True,
    allows_later_blends=True,
    steering_passes=(1, 2),
)
SECOND_LIVE = replace(
    SECOND,
    long_window=LIVE_WINDOW,
    long_hop=LIVE_HOP,
    has_bass_vocoder=False,
    follows_long_above=math.inf,
    is_causal=True,
    survey=LIVE_SURVEY,
    steering_passes=None,
    has_stereo_pass=False,
)
THIRD = replace(
    SECOND,
    attack_zone=Zone(384, 512, fast_share=0.5),
    long_window=1920,
    follows_long_above=1,
    guards_low_tones=True,
    splices_textures=True,
    allows_later_blends=False,
    refines_when_slowing=False,
    steering_passes=(0,),
)
# A longer zone after an attack, or any when speeding up, would add to the delay.
THIRD_LIVE = replace(
    SECOND_LIVE,
    attack_zone=Zone(256, 192, fast_share=0),
    guards_low_tones=True,
    splices_textures=True,
)

# By a config's `version` and `live`.
PRESETS = {
    (1, False): FIRST,
    (2, False): SECOND,
    (2, True): SECOND_LIVE,
    (3, False): THIRD,
    (3, True): THIRD_LIVE,
}
