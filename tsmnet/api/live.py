"""`LiveStretcher`"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsmnet.api.arguments import ModelName, as_floats, as_number, as_sample_rate
from tsmnet.arrays import MAX_CHANNELS, Audio
from tsmnet.dsp.timing.time_map import check_speed
from tsmnet.errors import UsageError
from tsmnet.models.hybrid.live import LiveStream, as_live
from tsmnet.models.loading import LIVE_MODEL, load_model
from tsmnet.stretch.spec import StretchSpec

PIECE = 1 << 14  # of a long block, worked on at a time


class LiveStretcher:
    """Stretches audio as it arrives, with a speed and a pitch that may change at any time.

    Any thread may set `speed` and `pitch`, and read `latency` and `position`. The methods are for
    one thread at a time. Audio is (channels, samples).
    """

    def __init__(
        self,
        sample_rate: int,
        channels: int,
        speed: float = 1.0,
        pitch: float = 0.0,
        *,
        model: ModelName | None = None,
    ) -> None:
        self._sample_rate = as_sample_rate(sample_rate)
        self._channels = _count(channels, "channels")
        if not 1 <= self._channels <= MAX_CHANNELS:
            raise UsageError(f"channels must be from 1 to {MAX_CHANNELS}, not {channels}")
        self.speed = speed
        self.pitch = pitch
        name = LIVE_MODEL if model is None else model
        self._model = as_live(load_model(name, "cpu"), name)
        self.reset()
        # Every compiled loop is loaded now, and not in the middle of playing.
        self.process(np.eye(self._channels, 1, dtype=np.float32))
        self.flush()
        self.reset()

    @property
    def speed(self) -> float:
        """A new one holds for the source that is given from then on, as does a new pitch."""
        return self._speed

    @speed.setter
    def speed(self, speed: float) -> None:
        self._speed = check_speed(as_number(speed, "speed"))

    @property
    def pitch(self) -> float:
        """In semitones."""
        return self._spec.semitones

    @pitch.setter
    def pitch(self, semitones: float) -> None:
        self._spec = StretchSpec(semitones=as_number(semitones, "pitch"))

    @property
    def latency(self) -> int:
        """Samples of source that are taken but not yet heard, at this speed and pitch."""
        return self._stream.latency(self._speed, self._spec.pitch.ratio)

    @property
    def position(self) -> float:
        """The place in the source, in samples, of the next sample of the output."""
        return self._position

    def process(self, block: Any) -> Audio:
        """Takes any number of samples, and gives those that are ready."""
        audio, stream = self._accept(block, "a block"), self._controlled()
        if self._length is not None:
            raise UsageError("the source of `read` has ended; call `reset` or `flush` first")
        parts = []
        for start in range(0, max(1, audio.shape[1]), PIECE):
            stream.push(audio[:, start : start + PIECE])
            parts.append(stream.pull(stream.ready()))
        return self._given(np.concatenate(parts, 1) if len(parts) > 1 else parts[0])

    def read(self, count: int, source: Callable[[int], Any]) -> Audio:
        """Exactly `count` samples, for which it calls `source(samples)` as needed.

        The source may give more or fewer than that. An empty block is its end: the rest of
        the output follows, and then silence.
        """
        count, stream = _count(count, "count"), self._controlled()
        while self._length is None and (lacking := stream.lacking(count)):
            block = self._accept(source(lacking), "what the source gives")
            if not block.size:
                self._end()
            stream.push(block)
        if self._length is None:
            return self._given(stream.pull(count))
        rest = self._given(stream.drain(min(count, self._length - stream.given)))
        return np.pad(rest, ((0, 0), (0, count - rest.shape[1])))

    @property
    def finished(self) -> bool:
        """Whether the source of `read` has ended, and all of it has been given."""
        return self._stream.given == self._length

    def flush(self) -> Audio:
        """The rest of the output. What is given next is a new sound, which starts from here."""
        length = self._end() if self._length is None else self._length
        rest = self._stream.drain(length - self._stream.given)
        self.reset(self._last_place)
        return rest

    def reset(self, position: float = 0) -> None:
        """Forgets what it holds, as after a seek. `position` counts on from the one given."""
        origin = as_number(position, "position")
        self._stream = LiveStream(self._model, self._sample_rate, self._channels)
        self._origin = self._position = origin
        self._length: int | None = None
        self._last_place = np.inf

    def _controlled(self) -> LiveStream:
        self._stream.control(self._speed, self._spec.pitch.ratio)
        return self._stream

    def _accept(self, block: Any, what: str) -> Audio:
        audio = as_floats(block, what)
        if not audio.size or (audio.ndim == 1 and self._channels == 1):
            return audio.reshape(self._channels, -1)
        if audio.ndim != 2 or len(audio) != self._channels:
            raise UsageError(f"{what} must be ({self._channels}, samples), not {audio.shape}")
        return audio

    def _end(self) -> int:
        self._length = self._stream.length
        self._last_place = self._origin + self._stream.taken
        return self._length

    def _given(self, audio: Audio) -> Audio:
        self._position = min(self._origin + self._stream.place, self._last_place)
        return audio


def _count(given: Any, what: str) -> int:
    number = as_number(given, what)
    if not number >= 0 or number % 1 != 0:
        raise UsageError(f"{what} must be a whole number, not {number:g}")
    return int(number)
