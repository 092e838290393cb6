"""`tsmnet stretch - - --live`: stretches a WAV stream as it arrives."""

import sys
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from pipelines.console import note
from pipelines.tracking.model_source import loaded_model
from pipelines.work.compiling import compile_on_all_cores, noting_compilation
from tsmnet.arrays import Audio
from tsmnet.audio.wav_stream import BLOCK, WavStream
from tsmnet.dsp.limiter import Limiter
from tsmnet.errors import UsageError
from tsmnet.models.hybrid.live import LiveStream, as_live
from tsmnet.models.hybrid.model import HybridModel
from tsmnet.models.loading import LIVE_MODEL
from tsmnet.stretch.spec import StretchSpec
from tsmnet.utils.streams import write_all


def stretch_pipe(specs: Sequence[StretchSpec], model: str | None) -> None:
    if len(specs) != 1 or not specs[0].is_plain:
        raise UsageError("--live takes one plain --speed or --bpm, and --pitch and --formants")
    if sys.stdin.isatty() or sys.stdout.isatty():
        raise UsageError("with --live, standard input and output must be pipes or files")
    live = as_live(loaded_model(model or LIVE_MODEL, "cpu"), model)
    wav = WavStream(sys.stdin.buffer, "standard input")
    compile_on_all_cores(live)
    with noting_compilation():
        notes = stretch_live(live, wav, specs[0], sys.stdout.buffer)
    for text in notes:
        note(f"note: {text}")


def stretch_live(model: HybridModel, wav: WavStream, spec: StretchSpec, out: BinaryIO) -> list[str]:
    """Returns notes for the user."""
    is_plain = spec.speed == spec.pitch.ratio == 1
    blocks = wav.blocks() if is_plain else _stretched(model, wav, spec)
    limiter = Limiter(wav.sample_rate, BLOCK)
    write_all(out, wav.header)
    for block in blocks if wav.is_float else limiter(blocks, wav.channels):
        write_all(out, wav.encoded(block))
        out.flush()
    notes = ["the stream was cut off"] if wav.is_cut_off else []
    if limiter.reduction_db:
        notes.append(f"peaks were limited by up to {limiter.reduction_db:.1f} dB")
    return notes


def _stretched(model: HybridModel, wav: WavStream, spec: StretchSpec) -> Iterator[Audio]:
    stream = LiveStream(model, wav.sample_rate, wav.channels)
    stream.control(spec.speed, spec.pitch.ratio, keeps_formants=spec.formants)
    for block in wav.blocks():
        stream.push(block)
        if ready := stream.ready():
            yield stream.pull(ready)
    yield stream.drain(stream.length - stream.given)
