"""What a live hybrid does differently, so as to look less far ahead.

Lengths are in samples at 22,050 Hz, and scale with the rate.
"""

from typing import NamedTuple

from tsmnet.dsp.attacks.attack_map import Zone


class Framing(NamedTuple):
    window: int
    overlap: int

    @property
    def hop(self) -> int:
        return self.window // self.overlap


LIVE_WINDOW, LIVE_HOP = 1280, 256  # of a live model's long rendering
LIVE_GATE, LIVE_SURVEY = Framing(512, 4), Framing(2048, 4)


class SignalPath(NamedTuple):
    attack_zone: Zone  # in which all stages run at speed 1
    long_window: int
    long_hop: int | None  # if given, only the middle of a frame is played, which shortens the delay
    # No feature and no network looks at a later frame. There is no bass vocoder or stereo pass.
    is_causal: bool


OFFLINE = SignalPath(Zone(384, 512, fast_share=0.5), 1920, None, is_causal=False)
# A longer zone after an attack, or any when speeding up, would add to the delay.
LIVE = SignalPath(Zone(256, 192, fast_share=0), LIVE_WINDOW, LIVE_HOP, is_causal=True)
