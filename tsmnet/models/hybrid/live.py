"""Drives a live hybrid one turn at a time, as its source arrives.

A turn reads nothing beyond `READS`, and a change of controls starts where the source has got to.
So the output does not depend on how the source was cut up.
"""

import math

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp import formants, varispeed
from tsmnet.dsp.buffers.track import AudioTrack
from tsmnet.dsp.formants import LiveFormants
from tsmnet.dsp.spectra.stft import scaled
from tsmnet.dsp.timing.live_map import OUTPUT, SOURCE, TIMELINE, LiveMap
from tsmnet.dsp.timing.timeline import LEAD
from tsmnet.errors import ModelError
from tsmnet.models.base import StretchModel
from tsmnet.models.hybrid.config import LIVE_GATE, LIVE_HOP, LIVE_NARROWBAND, LIVE_WINDOW
from tsmnet.models.hybrid.model import Chain, HybridModel
from tsmnet.models.hybrid.stages.marks import MARK_STEP
from tsmnet.models.hybrid.stages.renderings import (
    MARGIN,
    ONSET_MARGIN,
    REACH,
    SHORT_WINDOW,
    Renderings,
)

# In samples at 22,050 Hz:
TURN = 2 * LIVE_HOP  # of the timeline, worked on at a time
LAST_SHORT = SHORT_WINDOW // 2 - MARK_STEP  # the furthest that a short frame lies beyond a turn
# A turn reads the source around these offsets from its end, this far.
READS = (
    (0, LIVE_WINDOW // 2),  # the last long frame
    (-LIVE_HOP, LIVE_HOP + LIVE_WINDOW // 2),  # what follows the frame before it
    (-LIVE_NARROWBAND.hop, LIVE_NARROWBAND.window // 2),
    (LAST_SHORT, SHORT_WINDOW // 2 + 2 * REACH),  # with WSOLA's search
    (LAST_SHORT + SHORT_WINDOW // 2, ONSET_MARGIN),
)
TURNS_A_RELEASE = 4


def as_live(model: StretchModel, name: object) -> HybridModel:
    if not isinstance(model, HybridModel) or not model.config.path.is_causal:
        raise ModelError(f"model {name} looks too far ahead; use `live`, or one from that recipe")
    return model


class LiveStream:
    def __init__(self, model: HybridModel, sample_rate: int, channels: int) -> None:
        self._channels = channels
        unit = scaled(32, sample_rate)
        self._reads = [(offset // 32 * unit, reach // 32 * unit) for offset, reach in READS]
        self._after_attacks = model.config.path.attack_zone.scaled(sample_rate).after
        self._turn = scaled(TURN, sample_rate)
        self._margin = scaled(MARGIN, sample_rate)
        lead = scaled(LEAD, sample_rate)
        self._time_map = LiveMap(lead)
        self._source = AudioTrack(channels, start=-lead - self._margin)
        self._source.append(np.zeros((channels, lead + self._margin), np.float32))
        self._renderings = Renderings(model.config.path, self._source, self._time_map, sample_rate)
        self._chain = Chain(model.config, self._renderings.rendered, model.networks)
        self._lag = self._turn + scaled(LIVE_GATE.window - LIVE_GATE.hop, sample_rate)
        self._latency = 0
        self._position = 0  # at which the next turn ends
        self._controls = 0.0, 0.0, False
        self._sample_rate = sample_rate
        self._formants: LiveFormants | None = None  # once it is in, it stays, and so does its lag
        self.taken = 0
        self.given = 0
        self.control(1, 1)
        self._advance()

    @property
    def place(self) -> float:
        """In the source, of the next sample of the output."""
        return self._time_map.convert(self.given, OUTPUT, SOURCE)

    @property
    def length(self) -> int:
        """Of the output, if the source ended here."""
        return round(self._time_map.convert(self.taken, SOURCE, OUTPUT))

    def latency(self, speed: float, pitch_ratio: float, *, keeps_formants: bool = False) -> int:
        """The most that the source must be ahead of the output, while the controls stay there."""
        pace = speed / pitch_ratio
        behind = self._lag + varispeed.reach(pitch_ratio)
        ahead = max([pace * (behind + offset) + reach for offset, reach in self._reads])
        if keeps_formants or self._formants:
            ahead += scaled(formants.WINDOW, self._sample_rate)
        return math.ceil(ahead + self._lead(pace)) + 2

    def control(self, speed: float, pitch_ratio: float, *, keeps_formants: bool = False) -> None:
        if (speed, pitch_ratio, keeps_formants) != self._controls:
            self._controls = speed, pitch_ratio, keeps_formants
            if keeps_formants and not self._formants:
                self._formants = LiveFormants(self._source, self._sample_rate)
            if self._formants:
                self._formants.change(pitch_ratio if keeps_formants else 1.0)
            self._latency = self.latency(speed, pitch_ratio)
            self._time_map.change(self.taken, speed, pitch_ratio)

    def push(self, block: Audio) -> None:
        self.taken += block.shape[1]
        self._source.append(self._formants.push(block) if self._formants else block)
        self._advance()

    def lacking_around(self, samples: int) -> int:
        """How much more source `around` needs."""
        return max(0, round(self.place) + samples - samples // 2 - self._source.stop)

    def around(self, samples: int) -> Audio:
        """The source around the place of the next sample of the output."""
        start = round(self.place) - samples // 2
        return self._source.between(start, start + samples)

    def ready(self) -> int:
        """How many samples `pull` may take. Those that are early wait, so the delay is even."""
        due = self.taken - self._latency
        final = self._chain.output.stop - varispeed.reach(self._time_map.top_ratio)
        convert = self._time_map.convert
        stop = min(convert(due, SOURCE, OUTPUT), convert(final, TIMELINE, OUTPUT) + 1)
        return max(0, math.floor(stop) - self.given)

    def lacking(self, count: int) -> int:
        """How much source to push next, on the way to having `count` samples ready."""
        if self.ready() >= count:
            return 0
        place = math.ceil(self._time_map.convert(self.given + count, OUTPUT, SOURCE))
        due = place + self._latency
        # Just after a change of speed, the audio at the old one may need more than is due.
        return due - self.taken if due > self.taken else self._turn // 8

    def pull(self, count: int) -> Audio:
        if not count:
            return np.zeros((self._channels, 0), np.float32)
        samples = np.arange(self.given, self.given + count)
        self.given += count
        places, paces = self._time_map.convert_all(samples, OUTPUT, TIMELINE)
        return varispeed.read_at(self._chain.output.excerpt(), places, paces)

    def drain(self, count: int) -> Audio:
        """`pull`, for a source that has ended."""
        while lacking := self.lacking(count):
            self.push(np.zeros((self._channels, lacking), np.float32))
        return self.pull(count)

    def _lead(self, pace: float) -> float:
        """How far the source may run ahead of the even map, after an attack at this pace."""
        return self._after_attacks * max(0, 1 - pace)

    def _needed(self) -> float | None:
        """The place up to which the next turn reads the source, along the even map, once it can."""
        needed, lead = -math.inf, self._lead(self._time_map.least_pace)
        for offset, reach in self._reads:
            place = self._time_map.convert(self._position + offset, TIMELINE, SOURCE) + reach
            if place + lead > self._source.stop:
                return None
            needed = max(needed, place)
        return needed

    def _advance(self) -> None:
        while (needed := self._needed()) is not None:
            self._renderings.advance(self._position, arrived=math.floor(needed))
            self._renderings.finish_short()
            self._chain.advance()
            self._position += self._turn
            if self._position % (TURNS_A_RELEASE * self._turn) == 0:
                self._release()

    def _release(self) -> None:
        convert = self._time_map.convert
        played = min(int(convert(self.given, OUTPUT, TIMELINE)), self._position)
        self._chain.release(played)
        earliest = played - self._chain.history
        self._source.release(int(convert(earliest, TIMELINE, SOURCE)) - self._margin)
        self._time_map.release(earliest)
