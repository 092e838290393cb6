"""Runs any model over a stream: sample rates, bounded memory and the exact length."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.audio.resample import resample_blocks
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.timing.render_context import RenderContext
from tsmnet.dsp.timing.time_map import AnyMap
from tsmnet.models.base import StretchModel
from tsmnet.stretch.spec import SAME_PITCH, Pitch

BLOCK_SECONDS = 4.0


def stretch_blocks(
    model: StretchModel,
    blocks: Iterable[Audio],
    time_map: AnyMap,
    sample_rate: int,
    channels: int,
    *,
    pitch: Pitch = SAME_PITCH,
    block_seconds: float = BLOCK_SECONDS,
) -> Iterator[Audio]:
    """The stretched audio. How the input is cut into blocks has no effect on it.

    Pitch is raised by stretching further and playing the result faster.
    """
    if time_map.is_identity and pitch.ratio == 1:
        yield from blocks
        return
    if pitch.keeps_formants and pitch.ratio != 1:
        from tsmnet.dsp.formants import keep_formants  # numba takes a while to import

        blocks = keep_formants(blocks, channels, sample_rate, pitch.ratio)
    taken = 0

    def counted() -> Iterator[Audio]:
        nonlocal taken
        for block in blocks:
            taken += block.shape[1]
            yield block

    model_sample_rate = model.sample_rate or sample_rate
    source = StreamBuffer(resample_blocks(counted(), sample_rate, model_sample_rate), channels)
    inner_map = time_map.scaled(
        pitch.ratio * model_sample_rate / sample_rate, model_sample_rate / sample_rate
    )
    context = RenderContext(
        source, inner_map, model_sample_rate, math.ceil(block_seconds * model_sample_rate)
    )
    given = 0
    pending = np.zeros((channels, 0), np.float32)
    for block in resample_blocks(
        _render(model, context), model_sample_rate * pitch.ratio, sample_rate
    ):
        pending = np.concatenate([pending, block], 1) if pending.size else block
        due = time_map.output_length(taken) - given
        ready, pending = pending[:, :due], pending[:, due:]
        given += ready.shape[1]
        yield ready
    # Rounding at another sample rate can leave the output a few samples short.
    if missing := time_map.output_length(taken) - given:
        yield np.pad(pending[:, :missing], ((0, 0), (0, max(0, missing - pending.shape[1]))))


def stretch_array(
    model: StretchModel,
    audio: Audio,
    time_map: AnyMap,
    sample_rate: int,
    *,
    pitch: Pitch = SAME_PITCH,
) -> Audio:
    """`stretch_blocks` for audio that is in memory as a whole."""
    blocks = stretch_blocks(model, [audio], time_map, sample_rate, len(audio), pitch=pitch)
    return np.concatenate([audio[:, :0], *blocks], 1)


def bandwidth_warning(model: StretchModel, sample_rate: int) -> str | None:
    if model.sample_rate and sample_rate > model.sample_rate:
        return (
            f"this model works at {model.sample_rate:,} Hz, so everything above"
            f" {model.sample_rate // 2:,} Hz is lost"
        )
    return None


def _render(model: StretchModel, context: RenderContext) -> Iterator[Audio]:
    done = 0
    lookbehind = math.ceil(model.lookbehind(context.sample_rate) * context.margin_factor)
    for block in model.render(context):
        done += block.shape[1]
        context.source.release(int(context.time_map.to_source(done)) - lookbehind)
        yield block
