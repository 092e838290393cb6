"""A vocoder for the bass, whose close notes need a longer window than the rest can bear.

It works at a low sample rate, so it costs next to nothing.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import AudioTrack
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.partials import Guide, PartialVocoder
from tsmnet.dsp.spectra.fft import analyse
from tsmnet.dsp.spectra.stft import Positions, hann, scaled
from tsmnet.dsp.timing.time_map import SampleMap

WINDOW = 4608  # in samples at 22,050 Hz
POINTS = 288  # that the window has at the low rate, which is about 1,400 Hz
FILTER_POINTS = 10  # to either side
HANDOVER_HZ = 250, 400  # over which it leaves the partials to the vocoder that it guides
CHANGE = 0.27, 0.12  # stricter than the usual: so long a window blurs a vibrato or a kick

Aims = Callable[[Positions, Positions, int], np.ndarray]  # of frames' centres, places and size


class BassVocoder:
    """Positions and sizes are at the full rate."""

    def __init__(
        self, source: AudioTrack, time_map: SampleMap, aims: Aims, sample_rate: int
    ) -> None:
        samples, start = source.held
        self.size = scaled(WINDOW, sample_rate)
        self._step = step = self.size // POINTS
        self._source = source
        self._time_map = time_map
        self._aims = aims
        self._sample_rate = sample_rate
        self._low = AudioTrack(len(samples), start=start // step + FILTER_POINTS + 1)
        self._vocoder = PartialVocoder(len(samples), POINTS, sample_rate / step, change=CHANGE)
        self._filter = _low_pass(step)

    @property
    def stop(self) -> int:
        """Of the audio that is final."""
        return self._vocoder.output.stop * self._step

    def advance(self, horizon: int, *, is_end: bool) -> None:
        step = self._step
        if len(centres := self._vocoder.output.due(-(-horizon // step))):
            self._decimate()
            taken = (self._time_map.source_at(centres * step) + step // 2) // step
            aims = self._aims(centres * step, taken * step, self.size)
            aims["shift"] /= step
            aims["attack_shift"] /= step
            self._vocoder.render(centres, taken, self._low.excerpt(), aims)
            self._low.release(int(taken[-1]) - POINTS)
        if is_end:
            self._vocoder.close(horizon // step)

    def guide(self, centres: Positions, size: int) -> Guide:
        """For full-rate frames of this size. It offers them the partials that it holds."""
        step, tracks = self._step, (self._vocoder.output, self._vocoder.held)
        window = hann(size // step) * np.float32(step)
        whole, held = (analyse(track.excerpt(), centres // step, window) for track in tracks)
        for track in tracks:
            track.release(int(centres[-1] - size) // step)
        handover = _falling(*HANDOVER_HZ, size, self._sample_rate)
        whole_power, held_power = (np.square(x[..., : len(handover)]).sum(2) for x in (whole, held))
        offers = (held_power / np.maximum(whole_power, np.maximum(held_power, 1e-30))) * handover
        return Guide(whole, offers)

    def _decimate(self) -> None:
        step, source = self._step, self._source.excerpt()
        count = (source.start + source.length - 1) // step - FILTER_POINTS + 1 - self._low.stop
        first = (self._low.stop - FILTER_POINTS) * step - source.start
        self._low.append(_filtered(source.audio, first, max(0, count), step, self._filter))


@cache
def _low_pass(step: int) -> Floats:
    offsets = np.arange(-FILTER_POINTS * step, FILTER_POINTS * step + 1) / step
    return (np.sinc(offsets) * np.kaiser(len(offsets), 8) / step).astype(np.float32)


@cache
def _falling(low: float, high: float, size: int, sample_rate: int) -> Floats:
    """By bin: 1 up to `low` hertz, then down to 0 at `high`, where it ends."""
    hertz = np.fft.rfftfreq(size, 1 / sample_rate)
    progress = ((hertz[hertz < high] - low) / (high - low)).clip(0)
    return (np.cos(np.pi / 2 * progress) ** 2).astype(np.float32)


@compiled
def _filtered(audio: Audio, first: int, count: int, step: int, taps: Floats) -> Audio:
    """out[n] = sum(taps[i] * audio[first + n * step + i])"""
    out = np.empty((len(audio), count), np.float32)
    for channel in range(len(audio)):
        for index in range(count):
            part = audio[channel, first + index * step :]
            total = np.float32(0)
            for i in range(len(taps)):
                total += part[i] * taps[i]
            out[channel, index] = total
    return out
