"""A vocoder for the bass, whose close notes need a longer window than the rest can bear.

It works at a low sample rate, so it costs next to nothing.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import AudioTrack
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.kernels.functions import first_lanes, load_pair, squared
from tsmnet.dsp.kernels.lanes import LANES, as_aligned, padded
from tsmnet.dsp.kernels.simd import if_below, load, maximum, store, total
from tsmnet.dsp.partials import Guide, PartialVocoder
from tsmnet.dsp.spectra.fft import Planes, analyse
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
        self._taps = _low_pass(step)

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
            source = self._low.excerpt()
            self._vocoder.render(centres, taken, source, aims, analyse(source, taken, hann(POINTS)))
            self._low.release(int(taken[-1]) - POINTS)
        if is_end:
            self._vocoder.close(horizon // step)

    def guide(self, centres: Positions, size: int) -> Guide:
        """For full-rate frames of this size. It offers them the partials that it holds."""
        step, tracks = self._step, (self._vocoder.output, self._vocoder.held)
        window = _guide_window(size, step)
        whole, held = (analyse(track.excerpt(), centres // step, window) for track in tracks)
        for track in tracks:
            track.release(int(centres[-1] - size) // step)
        handover = _falling(*HANDOVER_HZ, size, self._sample_rate)
        offers = np.empty((*whole.shape[:2], len(handover)), np.float32)
        _offer(whole, held, handover, offers)
        return Guide(whole, offers)

    def _decimate(self) -> None:
        step, source = self._step, self._source.excerpt()
        count = (source.start + source.length - 1) // step - FILTER_POINTS + 1 - self._low.stop
        first = (self._low.stop - FILTER_POINTS) * step - source.start
        audio, start = self._low.room(stop := self._low.stop + max(0, count))
        _filter(source.audio, first, step, self._taps, audio, self._low.stop - start, stop - start)
        self._low.stop = stop


@cache
def _low_pass(step: int) -> Floats:
    offsets = np.arange(-FILTER_POINTS * step, FILTER_POINTS * step + 1) / step
    return as_aligned(np.sinc(offsets) * np.kaiser(len(offsets), 8) / step)


@cache
def _guide_window(size: int, step: int) -> Floats:
    return as_aligned(hann(size // step) * step)


@cache
def _falling(low: float, high: float, size: int, sample_rate: int) -> Floats:
    """By bin: 1 up to `low` hertz, then down to 0 at `high`, and padded with -1."""
    hertz = np.fft.rfftfreq(size, 1 / sample_rate)
    progress = ((hertz[hertz < high] - low) / (high - low)).clip(0)
    padding = np.full(padded(len(progress)) - len(progress), -1)
    return as_aligned(np.r_[np.cos(np.pi / 2 * progress) ** 2, padding])


@compiled
def _offer(whole: Planes, held: Planes, handover: Floats, offers: Floats) -> None:
    """offer = handover * min(|held|^2 / |whole|^2, 1)"""
    width = whole.shape[3]
    for row in range(len(offers) * offers.shape[1]):
        for b in range(0, len(handover), LANES):
            at, most = 2 * row * width + b, load(handover, b)
            power, part = squared(load_pair(whole, at, width)), squared(load_pair(held, at, width))
            offer = most * part / maximum(power, maximum(part, 1e-30))
            store(offers, row * len(handover) + b, if_below(most, 0, most, offer))


@compiled
def _filter(
    audio: Audio, first: int, step: int, taps: Floats, out: Audio, start: int, stop: int
) -> None:
    """out[start + n] = sum(taps[i] * audio[first + n * step + i])"""
    whole = (len(taps) - 1) // LANES * LANES
    last, is_new = len(taps) - LANES, 1 - first_lanes(whole + LANES - len(taps))
    for channel in range(len(audio)):
        at = channel * audio.shape[1] + first
        for index in range(start, stop):
            sums = load(audio, at + last) * load(taps, last) * is_new
            for i in range(0, whole, LANES):
                sums += load(audio, at + i) * load(taps, i)
            out[channel, index] = total(sums)
            at += step
