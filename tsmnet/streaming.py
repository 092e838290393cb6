"""Runs any model over a stream: sample rates, bounded memory and the exact length."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.audio.resample import resample_blocks
from tsmnet.models.base import Passage, StretchModel
from tsmnet.tape import Tape
from tsmnet.timemap import TimeMap

BLOCK_SECONDS = 4.0


def stretch_blocks(
    model: StretchModel,
    blocks: Iterable[Audio],
    time_map: TimeMap,
    sample_rate: int,
    channels: int,
    pitch_ratio: float = 1.0,
    block_seconds: float = BLOCK_SECONDS,
) -> Iterator[Audio]:
    """The stretched audio. How the input is cut into blocks has no effect on it.

    Pitch is raised by stretching further and playing the result faster.
    """
    if time_map.is_identity and pitch_ratio == 1:
        yield from blocks
        return
    taken = 0

    def counted() -> Iterator[Audio]:
        nonlocal taken
        for block in blocks:
            taken += block.shape[1]
            yield block

    rate = model.sample_rate or sample_rate
    source = Tape(resample_blocks(counted(), sample_rate, rate), channels)
    inner_map = time_map.scaled(pitch_ratio * rate / sample_rate, rate / sample_rate)
    passage = Passage(source, inner_map, rate, math.ceil(block_seconds * rate))
    given, pending = 0, np.zeros((channels, 0), np.float32)
    for block in resample_blocks(_render(model, passage), rate * pitch_ratio, sample_rate):
        pending = np.concatenate([pending, block], 1) if pending.size else block
        ready, pending = np.split(pending, [time_map.output_length(taken) - given], 1)
        given += ready.shape[1]
        yield ready
    # Rounding at another sample rate can leave the output a few samples short.
    if missing := time_map.output_length(taken) - given:
        yield np.pad(pending[:, :missing], ((0, 0), (0, max(0, missing - pending.shape[1]))))


def stretch_array(model: StretchModel, audio: Audio, time_map: TimeMap, sample_rate: int) -> Audio:
    """`stretch_blocks` for audio that is in memory as a whole."""
    blocks = stretch_blocks(model, [audio], time_map, sample_rate, len(audio))
    return np.concatenate([audio[:, :0], *blocks], 1)


def bandwidth_warning(model: StretchModel, sample_rate: int) -> str | None:
    if model.sample_rate and sample_rate > model.sample_rate:
        rate = model.sample_rate
        return f"this model works at {rate:,} Hz, so everything above {rate // 2:,} Hz is lost"
    return None


def _render(model: StretchModel, passage: Passage) -> Iterator[Audio]:
    done, context = 0, model.context(passage.sample_rate)
    for block in model.render(passage):
        done += block.shape[1]
        passage.source.release(int(passage.time_map.to_source(done)) - context)
        yield block
