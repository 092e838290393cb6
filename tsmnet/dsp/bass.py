"""A phase vocoder for the bass, whose close notes need a longer window than the rest can bear.

It works at a low sample rate, so it costs next to nothing.
"""

from functools import cache

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.dsp.buffers.track import AudioTrack
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.phase_vocoder import PhaseVocoder
from tsmnet.dsp.spectra.fft import Planes, analyse, planes_shape
from tsmnet.dsp.spectra.stft import Positions, hann, scaled
from tsmnet.dsp.timing.timeline import Clock

WINDOW = 4608  # in samples at 22,050 Hz
POINTS = 288  # that the window has at the low rate, which is about 1,400 Hz
FILTER_POINTS = 10  # to either side
FADING_HZ = 400, 500


class BassVocoder:
    """Positions and sizes are at the full rate."""

    def __init__(self, source: AudioTrack, clock: Clock, sample_rate: int) -> None:
        samples, start = source.held
        self.size = scaled(WINDOW, sample_rate)
        self._step = step = self.size // POINTS
        self._source = source
        self._clock = clock
        self._low = AudioTrack(len(samples), start=start // step + FILTER_POINTS + 1)
        self._vocoder = PhaseVocoder(len(samples), POINTS)
        self._filter = _low_pass(step)
        self._gains = np.zeros(planes_shape(1, POINTS)[-1], np.float32)
        fading = falling(*FADING_HZ, self.size, sample_rate)[: POINTS // 2]
        self._gains[: len(fading)] = fading
        self._wide: Planes = np.zeros(0, np.float32)

    @property
    def stop(self) -> int:
        """Of the audio that is final."""
        return self._vocoder.output.stop * self._step

    def advance(self, horizon: int, *, is_end: bool) -> None:
        step, output = self._step, self._vocoder.output
        if len(centres := output.due(-(-horizon // step))):
            self._decimate()
            taken = (self._clock.source_at(centres * step) + step // 2) // step
            spectra = self._vocoder.rotated(taken, self._low.excerpt())
            self._vocoder.play(centres, spectra * self._gains)
            self._low.release(int(taken[-1]) - POINTS)
        if is_end:
            output.close(horizon // step)

    def spectra(self, centres: Positions, size: int) -> Planes:
        """Of the output, as a full-rate transform has them. They last until the next call."""
        step, output = self._step, self._vocoder.output
        low = analyse(output.excerpt(), centres // step, hann(size // step) * np.float32(step))
        output.release(int(centres[-1] - size) // step)
        if len(self._wide) < len(low):  # kept, because all but its lowest bins stay zero
            self._wide = np.zeros((len(low), *planes_shape(low.shape[1], size)), np.float32)
        self._wide[: len(low), ..., : low.shape[-1]] = low
        return self._wide[: len(low)]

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
def falling(low: float, high: float, size: int, sample_rate: int) -> Floats:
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
