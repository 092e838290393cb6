"""A loop inside a sound is stretched as it plays round, and set into the stretched whole."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.timing.time_map import SampleMap
from tsmnet.models.base import StretchModel
from tsmnet.stretch.loops import stretch_loop
from tsmnet.stretch.spec import Pitch

MAX_LOOP_SECONDS = 600
FADE_SECONDS = 0.01  # into the loop and out of it; both lie outside it
SHORTEST = 32  # samples

Patch = tuple[int, Audio]  # its first sample in the output, and the loop


def stretched_loops(
    model: StretchModel,
    source: StreamBuffer,
    loops: Sequence[range],
    time_map: SampleMap,
    sample_rate: int,
    pitch: Pitch,
) -> Iterator[Patch | None]:
    """None for one that overlaps the one before, or is too long or too short."""
    free, most = 0, MAX_LOOP_SECONDS * sample_rate
    for loop in sorted(set(loops), key=lambda loop: (loop.start, -loop.stop)):
        _skip(source, loop.start)
        end = source.reach(min(loop.stop, loop.start + most + 1))
        start, stop = map(time_map.output_length, (loop.start, end))
        samples = end - loop.start
        if loop.start < free or samples > most or min(samples, stop - start) < SHORTEST:
            yield None
            continue
        inside = (time_map.output > start + SHORTEST) & (time_map.output < stop - SHORTEST)
        own = SampleMap(
            np.r_[start, time_map.output[inside], stop] - start,
            np.r_[loop.start, time_map.source[inside], end] - loop.start,
        )
        yield (
            start,
            stretch_loop(model, source.read(loop.start, end), own, sample_rate, pitch=pitch),
        )
        free = end + round(8 * FADE_SECONDS * sample_rate)


def patched(blocks: Iterable[Audio], patches: Sequence[Patch], sample_rate: int) -> Iterator[Audio]:
    fade, position = FADE_SECONDS * sample_rate, 0
    for block in blocks:
        first, position = position, position + block.shape[1]
        for start, loop in patches:
            length = loop.shape[1]
            if start - fade < position and first < start + length + fade:
                places = np.arange(first, position) - start
                share = np.interp(places, [-fade, 0, length, length + fade], [0, 1, 1, 0])
                block = block + (loop.take(places % length, 1) - block) * share.astype(np.float32)
        yield block


def _skip(source: StreamBuffer, place: int) -> None:
    """Without holding all that lies before it."""
    for step in range(0, place, 1 << 20):
        if source.reach(step) < step:
            return
        source.release(step)
