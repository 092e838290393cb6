"""A growing series that one stage of a stream writes and later ones read, on any thread."""

from functools import cache
from typing import NamedTuple

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.kernels.lanes import aligned

MOST_SPARE_BYTES = 1 << 19  # spare room makes moves rare, but a song's spectra would double in size
LEAST_BYTES = 1 << 17  # or a live stream would move its small tracks at every turn


@cache
def keep_freed_pages() -> None:
    """glibc hands them back to the system, which clears each again for the next turn.

    That is a tenth of a stretch's time. Once it has freed a block, it keeps up to twice as much.
    """
    np.empty(16 << 20, np.uint8)


class Excerpt(NamedTuple):
    """`length` samples of a stream from its sample `start` on. The array may be longer."""

    audio: Audio
    start: int
    length: int


class Track:
    """Entries keep their numbers. Those before `stop` are final, and the rest zeros or unfinished.

    A full array is replaced and never shifted, so a reader may go on with the one that it took.
    """

    axis = 0  # along which the entries lie

    def __init__(
        self, *shape: int, dtype: type = np.float32, start: int = 0, is_zeroed: bool = True
    ) -> None:
        """A writer that fills each entry whole can do without the zeros, and save their time."""
        self._is_zeroed = is_zeroed
        self._held: tuple[np.ndarray, int]
        self._held = np.zeros((*shape[: self.axis], 0, *shape[self.axis :]), dtype), start
        self._before = (slice(None),) * self.axis
        self._needed = self._filled = self.stop = start
        self.is_closed = False

    @property
    def held(self) -> tuple[np.ndarray, int]:
        """The array, and the number of its first entry. Take it after reading `stop`."""
        return self._held

    def room(self, stop: int) -> tuple[np.ndarray, int]:
        """`held`, for the writer, with room up to `stop`."""
        array, start = self._held
        if stop - start > array.shape[self.axis]:
            first = max(start, min(self._needed, self.stop))
            kept = self.between(first, self._filled) if self._filled > first else None
            shape = list(array.shape)
            shape[self.axis] = stop - first
            if array.size:  # it goes on growing
                entry_bytes = array.nbytes // array.shape[self.axis]
                spare = min(stop - first, MOST_SPARE_BYTES // entry_bytes)
                spare *= spare >= stop - self._filled  # or it would not take another such step
                shape[self.axis] = max(stop - first + spare, LEAST_BYTES // entry_bytes)
            array = aligned(shape, array.dtype, is_zeroed=self._is_zeroed)
            if kept is not None:
                array[*self._before, : kept.shape[self.axis]] = kept
            self._held = array, first
        if stop > self._filled:
            self._filled = stop
        return self._held

    def between(self, start: int, stop: int) -> np.ndarray:
        """A view of these entries."""
        array, first = self._held
        if start < first:
            raise IndexError(f"entry {start} was released; the track starts at {first}")
        if self.axis:
            return array[:, start - first : stop - first]
        return array[start - first : stop - first]

    def opened(self, start: int, stop: int) -> np.ndarray:
        """`between`, for the writer."""
        self.room(stop)
        return self.between(start, stop)

    def append(self, entries: np.ndarray) -> None:
        stop = self.stop + entries.shape[self.axis]
        self.opened(self.stop, stop)[:] = entries
        self.stop = stop

    def close(self, stop: int) -> None:
        self.room(stop)
        self.stop = stop
        self.is_closed = True

    def release(self, before: int) -> None:
        """Promise not to read before this entry again."""
        self._needed = before


class AudioTrack(Track):
    axis = 1

    @classmethod
    def of(cls, audio: Audio) -> "AudioTrack":
        track = cls(len(audio))
        track.append(audio)
        track.close(track.stop)
        return track

    def take(self, start: int) -> Audio:
        """A copy of what is final from `start` on, which is then released."""
        stop = self.stop
        audio = self.between(start, stop).copy()
        self.release(stop)
        return audio

    def excerpt(self) -> Excerpt:
        stop = self.stop
        audio, start = self._held
        return Excerpt(audio, start, stop - start)
