"""Writes the stems of one piece, which are stretched and limited as the channels of one sound."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tsmnet.arrays import MAX_CHANNELS, Audio
from tsmnet.audio.read.decode import AudioReader
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.limiter import BLOCK, Limiter
from tsmnet.errors import AudioError
from tsmnet.models.base import StretchModel
from tsmnet.stretch.files.outputs import OutputSpec, Stretched
from tsmnet.stretch.files.reading import Input, joined, side_by_side
from tsmnet.stretch.files.sound import SoundOutput, SourceFile
from tsmnet.stretch.files.tempo import settled
from tsmnet.stretch.files.timing import time_maps
from tsmnet.stretch.loops import stretch_loop
from tsmnet.stretch.stems import find_mixtures
from tsmnet.stretch.streaming import stretch_blocks


def write_stems(
    model: StretchModel,
    stems: Sequence[tuple[Input, OutputSpec]],
    folder: Path,
    *,
    report: Callable[[float], None] = lambda _: None,
) -> list[Stretched]:
    """All have the same spec. A shorter stem is silent after its end, and keeps its own length."""
    inputs = [one for one, _ in stems]
    with ExitStack() as stack:
        scouts = [stack.enter_context(one.open(stems[0][1].spec)) for one in inputs]
        rate, channels = _check(scouts), [reader.info.channels for reader in scouts]
        mixing = find_mixtures(joined([r.blocks() for r in scouts], channels), channels)
    first = settled(stems[0][1], inputs)
    spec, lengths = first.spec, [reader.samples for reader in scouts]
    if len(set(lengths)) > 1 and (spec.loop or (spec.passage and spec.passage.repeats > 1)):
        short = inputs[np.argmin(lengths)].name
        raise AudioError(f"{short} is shorter than the other stems, so they cannot repeat in step")
    (time_map,) = time_maps([first], partial(side_by_side, inputs, spec), sum(channels), rate)
    with ExitStack() as stack:
        outputs = [
            SoundOutput(
                model,
                SourceFile(one, stack.enter_context(one.open(spec))),
                replace(wanted, spec=spec, tempo=first.tempo),
                time_map,
                folder / str(number),
            )
            for number, (one, wanted) in enumerate(stems)
        ]
        sources = [output.watched(output.reader.blocks()) for output in outputs]
        blocks: Iterator[Audio] = (mixing.before @ block for block in joined(sources, channels))
        if spec.loop:
            audio = np.concatenate([*blocks], 1)
            blocks = iter([stretch_loop(model, audio, time_map, rate, pitch=spec.pitch)])
        else:
            blocks = stretch_blocks(model, blocks, time_map, rate, sum(channels), pitch=spec.pitch)
        blocks, limiter = (mixing.after @ block for block in blocks), Limiter(rate)
        if any(output.encoding.codec != "float" for output in outputs):
            blocks = map(limiter.on_a_loop, blocks) if spec.loop else limiter(blocks, sum(channels))
        whole = StreamBuffer(blocks, sum(channels))
        ends = [time_map.output_length(length) for length in lengths]
        _write(outputs, whole, channels, ends, report)
    for output in outputs:
        output.limiter.peak = max(output.limiter.peak, limiter.peak)
    return [output.finish() for output in outputs]


def _check(readers: Sequence[AudioReader]) -> int:
    """Returns their sample rate."""
    first = readers[0]
    for reader in readers:
        if reader.info.sample_rate != first.info.sample_rate:
            raise AudioError(
                f"{reader.name} is at {reader.info.sample_rate:,} Hz and {first.name} at"
                f" {first.info.sample_rate:,}; stems must have one sample rate"
            )
        if reader.track is None and (reader.other_tracks or reader.has_picture):
            raise AudioError(f"{reader.name} has several tracks; stretch it by itself")
    if (count := sum(reader.info.channels for reader in readers)) > MAX_CHANNELS:
        raise AudioError(
            f"{first.name} and the other stems have {count} channels; {MAX_CHANNELS} are the most"
        )
    return first.info.sample_rate


def _write(
    outputs: Sequence[SoundOutput],
    whole: StreamBuffer,
    channels: Sequence[int],
    ends: Sequence[int],
    report: Callable[[float], None],
) -> None:
    """The one furthest behind goes next, so little audio is held."""
    positions = dict.fromkeys(range(len(outputs)), 0)

    def stem(at: int) -> Iterator[Audio]:
        rows = slice(sum(channels[:at]), sum(channels[: at + 1]))
        while (stop := whole.reach(min(positions[at] + BLOCK, ends[at]))) > positions[at]:
            block, positions[at] = whole.read(positions[at], stop)[rows], stop
            whole.release(min(positions.values()))
            yield block

    with ExitStack() as stack:
        writing = [
            one.write(one.conformed(one.mixed(stem(n))), stack) for n, one in enumerate(outputs)
        ]
        while positions:
            behind = min(positions, key=positions.__getitem__)
            report(positions[behind] / max(1, *ends))
            if next(writing[behind], None) is None:
                del positions[behind]
