"""Evenly spaced frames of a stream: which of them are due, and their sum."""

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.buffers.track import AudioTrack, Excerpt
from tsmnet.dsp.spectra.fft import Planes, synthesise
from tsmnet.dsp.spectra.stft import Positions, add_frames


class OverlapAdd(AudioTrack):
    """Takes the frames at 0, `hop` and so on in order. What no later one can reach is final."""

    def __init__(self, channels: int, size: int, hop: int) -> None:
        super().__init__(channels)
        self.size = size
        self.hop = hop
        self._next = 0

    def due(self, horizon: int) -> Positions:
        """The centres before `horizon` of the frames that are still to come."""
        return np.arange(self._next, horizon, self.hop)

    def add(self, centres: Positions, spectra: Planes, window: Floats) -> None:
        audio, start = self.room(self._end_of(centres))
        synthesise(spectra, centres, window, Excerpt(audio, start, audio.shape[1]))
        self._finish(centres)

    def add_waveforms(self, centres: Positions, frames: Floats, window: Floats) -> None:
        """`frames` is (channels, frames, samples)."""
        audio, start = self.room(self._end_of(centres))
        add_frames(frames, centres - (start + self.size // 2), window, audio)
        self._finish(centres)

    def _end_of(self, centres: Positions) -> int:
        return int(centres[-1]) + self.size // 2

    def _finish(self, centres: Positions) -> None:
        self._next = int(centres[-1]) + self.hop
        self.stop = max(0, self._next - self.size // 2)
