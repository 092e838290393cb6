"""`tsmnet stretch - - --live`"""

import sys
from collections.abc import Sequence

from pipelines.console import note
from pipelines.single.model import loaded_model
from pipelines.work.compiling import compile_on_all_cores, noting_compilation
from tsmnet.audio.wav_stream import WavStream
from tsmnet.errors import UsageError
from tsmnet.models.hybrid.live import as_live
from tsmnet.models.loading import LIVE_MODEL
from tsmnet.stretch.live import stretch_live
from tsmnet.stretch.spec import StretchSpec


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
