"""Stretches a loop so that its end still joins its start, also one that lies inside a sound."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.loops import Fit, fitting, in_phase, morph, repeated
from tsmnet.dsp.spectra.stft import OVERLAP
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.models.base import StretchModel
from tsmnet.stretch.spec import SAME_PITCH, Pitch
from tsmnet.stretch.streaming import stretch_array

JOIN_SECONDS = 0.5
WINDOW_SECONDS = 0.09  # parts the notes of a bass chord
SETTLING_SECONDS = 0.3  # for the model to forget the edges of what it is given
MAX_LOOP_SECONDS = 600
FADE_SECONDS = 0.01  # into the loop and out of it; both lie outside it
SHORTEST = 32  # samples of a loop that is stretched, and not repeated
BLOCK = 1 << 16


def stretch_loop(
    model: StretchModel,
    audio: Audio,
    time_map: LinearMap,
    sample_rate: int,
    *,
    pitch: Pitch = SAME_PITCH,
) -> Audio:
    """The loop is stretched as it plays round. Its end then turns into what leads to its start.

    The join lies before the end, because a loop's sharpest attack is usually at its start.
    """
    samples = audio.shape[1]
    length = time_map.output_length(samples)
    if not length or (time_map.is_identity and pitch.ratio == 1):
        return audio[:, :length]
    window = OVERLAP * max(1, round(min(WINDOW_SECONDS * sample_rate, length / 4) / OVERLAP))
    join = min(length, round(JOIN_SECONDS * sample_rate))
    lead = join + 3 * window + round(SETTLING_SECONDS * sample_rate)
    output, source = _going_round(time_map, samples, length, lead)
    played = audio.take(np.arange(source[0], source[-1]).astype(int), 1, mode="wrap")
    unrolled = LinearMap(output - output[0], source - source[0])
    stretched = stretch_array(model, played, unrolled, sample_rate, pitch=pitch)
    result = stretched[:, lead : lead + length].copy()
    ending, leading_in = (
        stretched[:, at - join - window : at + window] for at in (lead + length, lead)
    )
    if join > window:  # or it is a few samples long, with nothing to bend
        result[:, -join:] = morph(ending, leading_in, window)[:, window:-window]
    return result


def _going_round(
    time_map: LinearMap, samples: int, length: int, lead: int
) -> tuple[np.ndarray, np.ndarray]:
    """The anchors from `lead` before the output to as far after it. The outer ones are whole."""
    inside = (time_map.output < length - 1) & (time_map.source < samples)
    inside[0] = True
    reach = math.ceil(lead / length) + 1
    turns = np.arange(-reach, reach + 2)[:, None]
    output = (time_map.output[inside] + length * turns).ravel()
    source = (time_map.source[inside] + samples * turns).ravel()
    ends = np.array([-lead, length + lead])
    first, last = np.interp(ends, output, source)
    # Well clear of the ends, so that rounding those does not make a line of another speed.
    kept = (output > ends[0] + lead / 8) & (output < ends[1] - lead / 8)
    return (
        np.r_[ends[0], output[kept], ends[1]].astype(float),
        np.r_[round(first), source[kept], round(last)].astype(float),
    )


class Patch(NamedTuple):
    marked: range  # in the source
    start: int  # in the output
    audio: Audio
    period: int  # see `Fit`

    @property
    def stop(self) -> int:
        return self.start + int(self.audio.shape[1])


def stretched_loops(
    model: StretchModel,
    source: StreamBuffer,
    loops: Sequence[range],
    time_map: LinearMap,
    sample_rate: int,
    pitch: Pitch,
) -> Iterator[Patch | None]:
    """None for one that overlaps the one before, or is too long or too short."""
    free, most = 0, MAX_LOOP_SECONDS * sample_rate
    for loop in sorted(set(loops), key=lambda loop: (loop.start, -loop.stop)):
        source.skip(loop.start)
        end = source.reach(min(loop.stop, loop.start + most + 1))
        start, stop = map(time_map.output_length, (loop.start, end))
        if start < free or not 1 < end - loop.start <= most:
            yield None
            continue
        audio = source.read(loop.start, end)
        fit = fitting(audio, sample_rate, stop - start, pitch.ratio)
        if fit.cycles:
            audio = _held(model, audio, fit, sample_rate, pitch)
        elif min(end - loop.start, fit.length) < SHORTEST:
            yield None
            continue
        else:
            inside = (time_map.output > start + SHORTEST) & (time_map.output < stop - SHORTEST)
            own = LinearMap(
                (np.r_[start, time_map.output[inside], stop] - start) * fit.length / (stop - start),
                np.r_[loop.start, time_map.source[inside], end] - loop.start,
            )
            audio = stretch_loop(model, audio, own, sample_rate, pitch=pitch)
        # One that has grown past the sound's end starts sooner, where there is room.
        needed = int(time_map.to_source(start + fit.length)) + 1
        over = start + fit.length - time_map.output_length(source.reach(needed))
        yield (patch := Patch(loop, max(free, start - max(0, over)), audio, fit.period))
        free = patch.stop + round(2 * FADE_SECONDS * sample_rate)


def _held(model: StretchModel, loop: Audio, fit: Fit, sample_rate: int, pitch: Pitch) -> Audio:
    if pitch.ratio == 1 or not pitch.keeps_formants:
        return repeated(loop, fit)
    played = loop.take(np.arange(sample_rate + fit.length), 1, mode="wrap")
    shifted = stretch_array(model, played, LinearMap.constant(1), sample_rate, pitch=pitch)
    # Only the levels of its partials are taken, since its phases do not quite come round.
    levels = np.abs(np.fft.rfft(shifted[:, sample_rate // 2 :][:, : fit.length]))
    plain = np.fft.rfft(repeated(loop, fit))
    spectrum = levels * (plain != 0) * np.exp(1j * np.angle(plain))
    return np.fft.irfft(spectrum, fit.length).astype(np.float32)


def patched(
    blocks: Iterable[Audio], patches: Sequence[Patch], sample_rate: int, channels: int
) -> Iterator[Audio]:
    whole, fade = StreamBuffer(blocks, channels), round(FADE_SECONDS * sample_rate)
    least, first = max((patch.stop for patch in patches), default=0), 0
    loops = dict[int, Audio]()
    while (position := min(first + BLOCK, max(least, whole.reach(first + BLOCK)))) > first:
        block = whole.read(first, position)
        for number, (_, start, loop, period) in enumerate(patches):
            length = loop.shape[1]
            if start - fade < position and first < start + length + fade:
                if number not in loops:
                    before = whole.read(start - fade, start)
                    loops[number] = in_phase(loop, before, period) if period else loop
                places = np.arange(first, position) - start
                share = np.interp(places, [-fade, 0, length, length + fade], [0, 1, 1, 0])
                turning = loops[number].take(places % length, 1)
                block = block + (turning - block) * share.astype(np.float32)
        yield block
        whole.release((first := position) - fade)
