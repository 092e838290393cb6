"""`LiveStretcher`"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tsmnet.api.arguments import ModelName, as_floats, as_number, as_sample_rate
from tsmnet.arrays import MAX_CHANNELS, Audio
from tsmnet.dsp.freeze import Frozen, listened
from tsmnet.dsp.timing.time_map import check_speed
from tsmnet.errors import UsageError, WrongTypeError
from tsmnet.models.hybrid.live import LiveStream, as_live
from tsmnet.models.loading import LIVE_MODEL, load_model
from tsmnet.stretch.playhead import Crossfade, Fetch, Playhead
from tsmnet.stretch.spec import StretchSpec

PIECE = 1 << 14  # of a long block, worked on at a time
FREEZE_FADE_SECONDS = 0.02
Source = Callable[[int], Any]


class LiveStretcher:
    """Stretches audio as it arrives, with a speed and a pitch that may change at any time.

    >>> live = LiveStretcher(44100, 2, speed=0.8)
    >>> out = live.process(block)

    Push audio through `process`, or let `read` or `play` pull it. Audio is float32 of
    (channels, samples). Any thread may set the controls, and read `latency` and `position`. The
    methods are for one thread at a time.

    Args:
        sample_rate: In hertz.
        channels: Up to 64.
        speed: As the attribute.
        pitch: As the attribute.
        model: One from the recipe `live`. The default is the built-in `live`.
        formants: As the attribute.

    Raises:
        TsmnetError: An argument, a control or a block cannot be used. Such an error is also a
            `ValueError`.
    """

    # So that a misspelt control is an error.
    __slots__ = (
        "__weakref__",
        "_channels",
        "_fade",
        "_formants",
        "_frozen",
        "_last_place",
        "_length",
        "_loop",
        "_model",
        "_moving_speed",
        "_origin",
        "_playhead",
        "_position",
        "_sample_rate",
        "_spec",
        "_speed",
        "_stream",
    )  # fmt: skip

    def __init__(
        self,
        sample_rate: int,
        channels: int,
        speed: float = 1.0,
        pitch: float = 0.0,
        *,
        model: ModelName | None = None,
        formants: bool = False,
    ) -> None:
        self._sample_rate = as_sample_rate(sample_rate)
        self._channels = _count(channels, "channels")
        if not 1 <= self._channels <= MAX_CHANNELS:
            raise UsageError(f"channels must be from 1 to {MAX_CHANNELS}, not {channels}")
        self._moving_speed = 1.0  # the latest that was not 0
        self._loop: tuple[int, int] | None = None
        self._playhead: Playhead | None = None
        self.speed = speed
        self.pitch = pitch
        self.formants = formants
        name = LIVE_MODEL if model is None else model
        self._model = as_live(load_model(name, "cpu"), name)
        # Every compiled loop is loaded now, and not in the middle of playing.
        trial = LiveStream(self._model, self._sample_rate, self._channels)
        trial.control(1, 1, keeps_formants=True)
        trial.push(np.eye(self._channels, 1, dtype=np.float32))
        trial.drain(1)
        self.reset()

    @property
    def speed(self) -> float:
        """From 0.05 to 8. A new one holds for the source that is given from then on.

        With `read` and `play`, 0 holds the sound at once. With `play`, below 0 runs backward.
        """
        return self._speed

    @speed.setter
    def speed(self, speed: float) -> None:
        if number := as_number(speed, "speed"):
            check_speed(abs(number))
            self._moving_speed = number
        self._speed = number

    @property
    def pitch(self) -> float:
        """In semitones, up to 24 either way. A new one holds as a new speed does."""
        return self._spec.semitones

    @pitch.setter
    def pitch(self, semitones: float) -> None:
        self._spec = StretchSpec(semitones=as_number(semitones, "pitch"))

    @property
    def formants(self) -> bool:
        """Whether a shifted voice keeps its resonances. Until a `reset`, that adds to `latency`."""
        return self._formants

    @formants.setter
    def formants(self, formants: bool) -> None:
        self._formants = bool(formants)

    @property
    def loop(self) -> tuple[int, int] | None:
        """The start and the end of a passage that `play` goes round, in samples; or None."""
        return self._loop

    @loop.setter
    def loop(self, passage: tuple[int, int] | None) -> None:
        if passage is None:
            self._loop = None
            return
        if np.shape(passage) != (2,):
            raise WrongTypeError("loop must be a start and an end in samples, or None")
        start, stop = (_count(place, "a loop's start or end") for place in passage)
        if stop - start < self._sample_rate // 100:
            raise UsageError(f"a loop must last 10 ms or more, not from {start} to {stop}")
        self._loop = start, stop

    @property
    def latency(self) -> int:
        """Samples of source that are taken but not yet heard, with the controls as they are."""
        speed, ratio = abs(self._moving_speed), self._spec.pitch.ratio
        return self._stream.latency(speed, ratio, keeps_formants=self._formants)

    @property
    def position(self) -> float:
        """The place in the source, in samples, of the next sample of the output."""
        return self._position

    @property
    def finished(self) -> bool:
        """Whether `read` has given all of its source, or `play` rests at either end of its own."""
        if playhead := self._playhead:
            return not playhead.leg(self._stream.place).direction
        return self._stream.given == self._length

    def process(self, block: Any) -> Audio:
        """Takes (channels, samples) of any length, and gives the output that is ready."""
        audio = self._accept(block, "a block")
        if self._length is not None:
            raise UsageError("the source of `read` has ended; call `reset` or `flush` first")
        if not self._speed:
            raise UsageError("at speed 0 the output has no end; take it with `read` or `play`")
        self._check_onward()
        self._control()
        self._thaw()
        parts = []
        for start in range(0, max(1, audio.shape[1]), PIECE):
            self._stream.push(audio[:, start : start + PIECE])
            parts.append(self._stream.pull(self._stream.ready()))
        return self._given(np.concatenate(parts, 1) if len(parts) > 1 else parts[0])

    def read(self, count: int, source: Source) -> Audio:
        """Exactly `count` samples, for which it calls `source(samples)` as needed.

        The source may give more or fewer than that. An empty block is its end: the rest of
        the output follows, and then silence.
        """
        count = _count(count, "count")
        self._check_onward()
        self._control()
        return self._pulled(count, source)

    def play(self, count: int, source: Any) -> Audio:
        """Exactly `count` samples of a source that can seek, in either direction and round `loop`.

        `source` is an array of (channels, samples), or a function `source(start, samples)` that
        gives one, with fewer samples only at its end. At either end, `play` rests and gives
        silence until the speed turns round. To seek, call `reset`.
        """
        count, fetch = _count(count, "count"), self._fetching(source)
        if self._length is not None:
            raise UsageError("the source of `read` has ended; call `reset` or `flush` first")
        place = max(0, round(self._origin))
        playhead = self._playhead or Playhead(
            self._channels, self._sample_rate, place, self._stream.taken
        )
        self._playhead, direction = playhead, 1 if self._control() > 0 else -1
        return self._pulled(
            count, lambda samples: playhead.read(samples, fetch, direction, self._loop)
        )

    def flush(self) -> Audio:
        """The rest of the output. What is given next is a new sound, which starts from here."""
        length = self._end() if self._length is None else self._length
        self._thaw()
        rest = self._fade(self._stream.drain(length - self._stream.given))
        self.reset(self._last_place)
        return rest

    def reset(self, position: float = 0) -> None:
        """Forgets what it holds, as after a seek. `position` counts on from the one given."""
        origin = as_number(position, "position")
        self._stream = LiveStream(self._model, self._sample_rate, self._channels)
        self._origin = self._position = origin
        self._length: int | None = None
        self._last_place = np.inf
        self._playhead = None
        self._frozen: Frozen | None = None
        self._fade = Crossfade(self._channels, round(FREEZE_FADE_SECONDS * self._sample_rate))

    def _check_onward(self) -> None:
        if self._speed < 0 or self._loop:
            raise UsageError("running backward and looping need a source that can seek; use `play`")
        if self._playhead:
            raise UsageError("after `play`, call `reset` or `flush` first")

    def _control(self) -> float:
        """Returns the speed, which another thread may change at any moment."""
        speed = self._moving_speed
        self._stream.control(abs(speed), self._spec.pitch.ratio, keeps_formants=self._formants)
        return speed

    def _pulled(self, count: int, source: Source) -> Audio:
        if self._speed:
            self._thaw()
            return self._given(self._next(count, source))
        self._frozen = self._frozen or self._freeze(source)
        return self._fade(self._frozen.read(count, self._spec.pitch.ratio))

    def _next(self, count: int, source: Source) -> Audio:
        stream = self._stream
        while self._length is None and (lacking := stream.lacking(count)):
            self._take(lacking, source)
        if self._length is None:
            return stream.pull(count)
        rest = stream.drain(min(count, self._length - stream.given))
        return np.pad(rest, ((0, 0), (0, count - rest.shape[1])))

    def _take(self, samples: int, source: Source) -> None:
        if self._length is not None:
            self._stream.push(np.zeros((self._channels, samples), np.float32))
            return
        block = self._accept(source(samples), "what the source gives")
        if not block.size:
            self._end()
        self._stream.push(block)

    def _freeze(self, source: Source) -> Frozen:
        """The stream only pauses, so it later goes on from this very sample."""
        stream, given = self._stream, self._stream.given
        self._fade.begin(self._next(self._fade.samples, source))
        stream.given = given
        samples = listened(self._sample_rate)
        while lacking := stream.lacking_around(samples):
            self._take(lacking, source)
        has_ended = stream.given == self._length
        return Frozen(stream.around(samples) * (not has_ended), self._sample_rate)

    def _thaw(self) -> None:
        if self._frozen:
            self._fade.begin(self._frozen.read(self._fade.samples, self._spec.pitch.ratio))
            self._frozen = None

    def _fetching(self, source: Any) -> Fetch:
        if callable(source):
            return lambda start, count: self._accept(source(start, count), "what the source gives")
        if not hasattr(source, "shape"):
            raise WrongTypeError("the source of `play` must be an array or a function")
        return lambda start, count: self._accept(source[..., start : start + count], "the source")

    def _accept(self, block: Any, what: str) -> Audio:
        audio = as_floats(block, what)
        if not audio.size or (audio.ndim == 1 and self._channels == 1):
            return audio.reshape(self._channels, -1)
        if audio.ndim != 2 or len(audio) != self._channels:
            raise UsageError(f"{what} must be ({self._channels}, samples), not {audio.shape}")
        return audio

    def _end(self) -> int:
        self._length = self._stream.length
        self._last_place = self._place_of(self._stream.taken)
        return self._length

    def _place_of(self, index: float) -> float:
        return self._playhead.place(index) if self._playhead else self._origin + index

    def _given(self, audio: Audio) -> Audio:
        self._position = min(self._place_of(self._stream.place), self._last_place)
        if self._playhead:
            self._playhead.release(self._stream.place)
        return self._fade(audio)


def _count(given: Any, what: str) -> int:
    number = as_number(given, what)
    if not number >= 0 or number % 1 != 0:
        raise UsageError(f"{what} must be a whole number, not {number:g}")
    return int(number)
