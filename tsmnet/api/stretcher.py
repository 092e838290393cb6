"""Stretches arrays: one, a stream of blocks, or a batch."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tsmnet.api.arguments import (
    MAX_CHANNELS,
    Device,
    ModelName,
    Pace,
    Samples,
    as_audio,
    as_number,
    as_sample_rate,
    as_speed_range,
    copy_of,
    is_tensor,
    like_audio,
)
from tsmnet.api.time_map import TimeMap, spec_of
from tsmnet.arrays import Audio
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.errors import UsageError, WrongTypeError
from tsmnet.models.loading import load_model
from tsmnet.stretch.loops import stretch_loop
from tsmnet.stretch.options import Wording, parse_duration, refuse_idle_range, with_speed_range
from tsmnet.stretch.pace import paced_map, paced_stream
from tsmnet.stretch.spec import StretchSpec
from tsmnet.stretch.stems import find_mixtures
from tsmnet.stretch.streaming import bandwidth_warning, stretch_array, stretch_blocks
from tsmnet.utils.threads import map_on_cores

Speed = float | TimeMap
THREADED_SAMPLES = 24_000  # in a clip; on shorter ones, threads would only wait for Python's lock
USUAL_CHANNELS = 8  # at most; a first block with so few samples and many more rows is transposed


class Stretcher:
    """Changes the speed of audio in memory, and keeps its pitch. Threads may share one.

    >>> slow = Stretcher()(audio, 0.8, sample_rate=44100)

    Args:
        model: A built-in name, a model folder or a checkpoint of the paper's authors. The
            default is `hybrid`.
        device: For a model that can use a GPU. The default takes one if it works.

    Raises:
        TsmnetError: The model cannot be loaded.
    """

    def __init__(self, model: ModelName | None = None, device: Device = None) -> None:
        self._model = load_model(model, device)
        self._has_warned = False

    def __call__(
        self,
        audio: Samples,
        speed: Speed | None = None,
        sample_rate: int | None = None,
        *,
        pitch: float = 0,
        loop: bool = False,
        pace: Pace = "even",
        formants: bool = False,
        duration: float | None = None,
        speed_range: tuple[float, float] | None = None,
    ) -> Samples:
        """Stretches one sound.

        Args:
            audio: A float array or tensor of (channels, samples) or (samples,). Its rows are
                the channels of one sound; `batch` takes several clips.
            speed: From 0.05 to 8, or a `TimeMap`. Below 1 is slower.
            sample_rate: In hertz. It is required.
            pitch: A shift in semitones, up to 24 either way.
            loop: Keeps the end joined to the start.
            pace: With "speech", pauses take more of the change than consonants.
            formants: Keeps a voice's resonances when its pitch is shifted.
            duration: The length to reach in seconds, in place of a speed.
            speed_range: The slowest and the fastest speed that `duration` may take. A sound
                that would have to go faster comes out longer. One that would have to go
                slower is followed by silence.

        Returns:
            Audio of the same kind and dtype, with `round(samples / speed)` samples, or
            `round(duration * sample_rate)`. Peaks are not limited.

        Raises:
            TsmnetError: An argument cannot be used. Such an error is also a `ValueError`.
        """
        base = _base(pitch, pace, formants=formants, loop=loop)
        spec = _timed(base, speed, duration, speed_range)
        return self._stretch(audio, as_audio(audio), spec, self._accept(sample_rate))

    def stream(
        self,
        blocks: Iterable[Samples],
        speed: Speed | None = None,
        sample_rate: int | None = None,
        *,
        pitch: float = 0,
        pace: Pace = "even",
        formants: bool = False,
    ) -> Iterator[Samples]:
        """Stretches one sound that comes in blocks, in constant memory.

        It works on a few seconds at a time; for a player, use `LiveStretcher`.

        Args:
            blocks: Float arrays or tensors of (channels, samples) or (samples,), of any lengths.
                The other arguments are those of a call. A ramp needs its `seconds`.

        Returns:
            Blocks that, end to end, are what a call would give.

        Raises:
            TsmnetError: An argument cannot be used, or a block has other channels than the first.
        """
        spec = _timed(_base(pitch, pace, formants=formants), speed)
        sample_rate = self._accept(sample_rate)
        return self._stream(
            _iterate(blocks, "blocks"), spec, spec.stream_map(sample_rate), sample_rate
        )

    def batch(
        self,
        clips: Iterable[Samples],
        speed: Speed | Sequence[Speed] | None = None,
        sample_rate: int | None = None,
        *,
        pitch: float | Sequence[float] = 0,
        loop: bool = False,
        linked: bool = False,
        pace: Pace = "even",
        formants: bool = False,
        duration: float | Sequence[float] | None = None,
        speed_range: tuple[float, float] | None = None,
    ) -> list[Samples]:
        """Stretches several clips, on all cores unless the clips are very short.

        Args:
            clips: Clips of any lengths, or one array of (batch, channels, samples) or
                (batch, samples).
            speed: One for all, or one for each; as are `pitch` and `duration`.
            linked: The clips are stems of one piece, and stay in phase with each other. They
                take one speed, and have 64 channels in all at most. The other arguments are
                those of a call.

        Returns:
            A list. Unless the clips are `linked`, each result is what a call would give.

        Raises:
            TsmnetError: An argument or a clip cannot be used; the message names it.
        """
        if speed is None and duration is None:
            raise WrongTypeError("give a speed, or a duration")
        if _is_array(clips) and np.ndim(clips) < 2:  # type: ignore[arg-type]
            raise UsageError("`batch` takes a list of clips, or (batch, channels, samples)")
        given = list(_iterate(clips, "clips"))
        asked = {"speed": speed, "pitch": pitch, "duration": duration}
        each = zip(*(_each(value, len(given), name) for name, value in asked.items()), strict=True)
        specs = [
            _timed(_base(shift, pace, formants=formants, loop=loop), one, seconds, speed_range)
            for one, shift, seconds in each
        ]
        audio = [_clip(clip, index) for index, clip in enumerate(given)]
        accepted = self._accept(sample_rate)
        if linked and given:
            return list(map(like_audio, given, self._linked(audio, specs, accepted)))
        work = list(zip(given, audio, specs, strict=True))
        if sum(one.size / spec.speed for _, one, spec in work) < THREADED_SAMPLES * len(work):
            return [self._stretch(*each, accepted) for each in work]
        return map_on_cores(lambda each: self._stretch(*each, accepted), work)

    def _accept(self, sample_rate: int | None) -> int:
        if sample_rate is None:
            raise WrongTypeError("give the audio's sample_rate, in hertz")
        accepted = as_sample_rate(sample_rate)
        warning = bandwidth_warning(self._model, accepted)
        if warning and not self._has_warned:
            self._has_warned = True
            warnings.warn(warning, stacklevel=3)
        return accepted

    def _stretch(self, given: Any, audio: Audio, spec: StretchSpec, sample_rate: int) -> Any:
        time_map = _time_map(spec, audio, sample_rate)
        length = spec.least_length(sample_rate)
        if time_map.is_identity and not spec.semitones and length <= audio.shape[1]:
            return copy_of(given)  # in its own precision
        return like_audio(given, _padded(self._render(audio, spec, time_map, sample_rate), length))

    def _render(
        self, audio: Audio, spec: StretchSpec, time_map: LinearMap, sample_rate: int
    ) -> Audio:
        stretch = stretch_loop if spec.loop else stretch_array
        return stretch(self._model, audio, time_map, sample_rate, pitch=spec.pitch)

    def _linked(
        self, stems: list[Audio], specs: list[StretchSpec], sample_rate: int
    ) -> list[Audio]:
        """As the channels of one sound. A shorter stem is silent after its end."""
        spec = specs[0]
        lengths = [stem.shape[1] for stem in stems]
        rows = np.cumsum([len(stem) for stem in stems])
        if len(set(specs)) > 1:
            raise UsageError("linked clips take one speed and one pitch")
        if spec.loop and len(set(lengths)) > 1:
            raise UsageError("linked loops must have the same length")
        if rows[-1] > MAX_CHANNELS:
            raise UsageError(
                f"linked clips may have {MAX_CHANNELS} channels in all, not {rows[-1]}"
            )
        padded = [np.pad(stem, ((0, 0), (0, max(lengths) - stem.shape[1]))) for stem in stems]
        whole = np.concatenate(padded)
        time_map = _time_map(spec, whole, sample_rate)
        mixing = find_mixtures([whole], [len(stem) for stem in stems])
        stretched = self._render(mixing.before @ whole, spec, time_map, sample_rate)
        parts = np.split(mixing.after @ stretched, rows[:-1])
        return [
            _padded(p[:, : time_map.output_length(n)].copy(), spec.least_length(sample_rate))
            for p, n in zip(parts, lengths, strict=True)
        ]

    def _stream(
        self, blocks: Iterator[Samples], spec: StretchSpec, time_map: LinearMap, sample_rate: int
    ) -> Iterator[Samples]:
        first = next(blocks, None)
        if first is None:
            return
        channels, samples = as_audio(first).shape
        if 0 < samples <= USUAL_CHANNELS < channels and channels >= 4 * samples:
            raise UsageError(
                f"blocks are (channels, samples), but the first is {(channels, samples)}; transpose"
                " blocks that are (samples, channels)"
            )
        audio = (_block(block, channels) for block in itertools.chain([first], blocks))
        followed, played = paced_stream(spec, time_map, audio, channels, sample_rate)
        for output in stretch_blocks(
            self._model, played, followed, sample_rate, channels, pitch=spec.pitch
        ):
            yield like_audio(first, output)


def _base(pitch: float, pace: Pace, *, formants: bool, loop: bool = False) -> StretchSpec:
    semitones = as_number(pitch, "pitch")
    return StretchSpec(semitones=semitones, loop=bool(loop), pace=pace, formants=bool(formants))


def _timed(
    base: StretchSpec, speed: Speed | None, duration: Any = None, speed_range: Any = None
) -> StretchSpec:
    if speed is None and duration is None and not base.semitones:
        raise WrongTypeError("give a speed, or a pitch, or a duration")
    base = with_speed_range(base, as_speed_range(speed_range), Wording.LIBRARY)
    if duration is None:
        refuse_idle_range([], base, Wording.LIBRARY)
        return base if speed is None else spec_of(speed, base)
    if speed is not None:
        raise UsageError("give a speed or a duration, not both")
    return replace(base, seconds=parse_duration(as_number(duration, "duration"), Wording.LIBRARY))


def _padded(audio: Audio, length: int) -> Audio:
    missing = length - audio.shape[1]
    return np.pad(audio, ((0, 0), (0, missing))) if missing > 0 else audio


def _time_map(spec: StretchSpec, audio: Audio, sample_rate: int) -> LinearMap:
    plain = spec.time_map(sample_rate, audio.shape[1])
    return paced_map(spec, plain, [audio], len(audio), sample_rate)


def _is_array(given: object) -> bool:
    return isinstance(given, np.ndarray) or is_tensor(given)


def _iterate(given: Any, what: str) -> Iterator[Any]:
    if not isinstance(given, str | bytes):
        try:
            return iter(given)
        except TypeError:
            pass
    raise WrongTypeError(
        f"{what} must be a list or an iterator of arrays, not {type(given).__name__}"
    )


def _each(given: Any, count: int, what: str) -> list[Any]:
    is_one = not given.ndim if _is_array(given) else not isinstance(given, Iterable)
    values = [given] * count if is_one or isinstance(given, str) else list(given)
    if len(values) != count:
        raise UsageError(
            f"give one {what}, or one for each of the {count} clips, not {len(values)}"
        )
    return values


def _clip(given: Any, index: int) -> Audio:
    try:
        return as_audio(given)
    except UsageError as error:
        raise type(error)(f"clip {index}: {str(error).partition('; `batch`')[0]}") from None


def _block(given: Any, channels: int) -> Audio:
    audio = as_audio(given)
    if len(audio) != channels:
        raise UsageError(
            f"a block has {len(audio)} channels, but the first had {channels}; blocks are"
            " (channels, samples)"
        )
    return audio.copy()  # the caller may fill its buffer again
