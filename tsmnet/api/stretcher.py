"""Stretches arrays: one, a stream of blocks, or a batch."""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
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
    copy_of,
    is_tensor,
    like_audio,
)
from tsmnet.api.time_map import TimeMap, spec_of
from tsmnet.arrays import Audio
from tsmnet.dsp.timing.time_map import SampleMap
from tsmnet.errors import UsageError, WrongTypeError
from tsmnet.models.loading import load_model
from tsmnet.stretch.loops import stretch_loop
from tsmnet.stretch.pace import paced_map, paced_stream
from tsmnet.stretch.spec import StretchSpec
from tsmnet.stretch.streaming import bandwidth_warning, stretch_array, stretch_blocks
from tsmnet.utils.threads import map_on_cores

Speed = float | TimeMap
USUAL_CHANNELS = 8  # at most; a first block with so few samples and many more rows is transposed


class _Assumed(int):
    """Tells a sample rate that was left out from the same one given."""


ASSUMED_SAMPLE_RATE = _Assumed(22050)


class Stretcher:
    """Changes the speed of audio and keeps its pitch. Threads may share one.

    `model` is a built-in name, a model folder or a checkpoint of the paper's authors.
    `device` defaults to a GPU, if there is one and the model can use it.
    """

    def __init__(self, model: ModelName | None = None, device: Device = None) -> None:
        self._model = load_model(model, device)
        self._has_warned = False

    def __call__(
        self,
        audio: Samples,
        rate: Speed | None = None,
        sample_rate: int = ASSUMED_SAMPLE_RATE,
        *,
        speed: Speed | None = None,
        pitch: float = 0,
        loop: bool = False,
        pace: Pace = "even",
        formants: bool = False,
    ) -> Samples:
        """Float audio, (channels, samples) or (samples,), as `round(samples / speed)` samples.

        `rate` and `speed` are the same: a number or a TimeMap. `pitch` is in semitones. With
        `loop`, the end joins the start. `pace="speech"` lets pauses take more of the change than
        consonants, and with `formants` a shifted voice keeps its resonances.

        Rows are channels of one sound; `batch` takes clips.
        """
        spec = _spec(_either(rate, speed, pitch), pitch, pace, formants=formants, loop=loop)
        return self._stretch(audio, as_audio(audio), spec, self._accept(sample_rate))

    def stream(
        self,
        blocks: Iterable[Samples],
        rate: Speed | None = None,
        sample_rate: int = ASSUMED_SAMPLE_RATE,
        *,
        speed: Speed | None = None,
        pitch: float = 0,
        pace: Pace = "even",
        formants: bool = False,
    ) -> Iterator[Samples]:
        """The same result for audio that arrives in blocks of any size, in constant memory."""
        spec = _spec(_either(rate, speed, pitch), pitch, pace, formants=formants)
        sample_rate = self._accept(sample_rate)
        return self._stream(
            _iterate(blocks, "blocks"), spec, spec.stream_map(sample_rate), sample_rate
        )

    def batch(
        self,
        clips: Iterable[Samples],
        speed: Speed | Sequence[Speed],
        sample_rate: int = ASSUMED_SAMPLE_RATE,
        *,
        pitch: float | Sequence[float] = 0,
        loop: bool = False,
        linked: bool = False,
        pace: Pace = "even",
        formants: bool = False,
    ) -> list[Samples]:
        """Clips of any lengths, or one array of (batch, channels, samples), on all cores.

        `speed` and `pitch` are one for all, or one each. Every result is what a call would give,
        unless the clips are `linked`: stems of one piece, which stay in phase with each other.
        """
        if _is_array(clips) and np.ndim(clips) < 2:  # type: ignore[arg-type]
            raise UsageError("`batch` takes a list of clips, or (batch, channels, samples)")
        given = list(_iterate(clips, "clips"))
        pairs = zip(
            _each(speed, len(given), "speed"), _each(pitch, len(given), "pitch"), strict=True
        )
        specs = [_spec(one, shift, pace, formants=formants, loop=loop) for one, shift in pairs]
        audio = [_clip(clip, index) for index, clip in enumerate(given)]
        accepted = self._accept(sample_rate)
        if linked and given:
            return list(map(like_audio, given, self._linked(audio, specs, accepted)))
        work = list(zip(given, audio, specs, strict=True))
        return map_on_cores(lambda each: self._stretch(*each, accepted), work)

    def _accept(self, sample_rate: int) -> int:
        accepted = as_sample_rate(sample_rate)
        warning = bandwidth_warning(self._model, accepted)
        if isinstance(sample_rate, _Assumed) and not self._model.sample_rate:
            warning = (
                f"sample_rate was left out, so {accepted:,} Hz is assumed; audio at another rate"
                " comes out worse, and its low notes out of tune"
            )
        if warning and not self._has_warned:
            self._has_warned = True
            warnings.warn(warning, stacklevel=3)
        return accepted

    def _stretch(self, given: Any, audio: Audio, spec: StretchSpec, sample_rate: int) -> Any:
        time_map = _time_map(spec, audio, sample_rate)
        if time_map.is_identity and not spec.semitones:
            return copy_of(given)  # in its own precision
        return like_audio(given, self._render(audio, spec, time_map, sample_rate))

    def _render(
        self, audio: Audio, spec: StretchSpec, time_map: SampleMap, sample_rate: int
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
        parts = np.split(self._render(whole, spec, time_map, sample_rate), rows[:-1])
        return [
            p[:, : time_map.output_length(n)].copy() for p, n in zip(parts, lengths, strict=True)
        ]

    def _stream(
        self, blocks: Iterator[Samples], spec: StretchSpec, time_map: SampleMap, sample_rate: int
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


def _either(rate: Speed | None, speed: Speed | None, pitch: float) -> Speed:
    if rate is not None and speed is not None:
        raise WrongTypeError("`rate` and `speed` are the same; give only one")
    if rate is None and speed is None and not as_number(pitch, "pitch"):
        raise WrongTypeError("give a speed, or a pitch")
    return next(given for given in (rate, speed, 1.0) if given is not None)


def _spec(
    speed: Speed, pitch: float, pace: Pace, *, formants: bool, loop: bool = False
) -> StretchSpec:
    semitones = as_number(pitch, "pitch")
    base = StretchSpec(semitones=semitones, loop=bool(loop), pace=pace, formants=bool(formants))
    return spec_of(speed, base)


def _time_map(spec: StretchSpec, audio: Audio, sample_rate: int) -> SampleMap:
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
