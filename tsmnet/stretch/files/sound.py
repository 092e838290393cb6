"""Stretches a local file's sound into one or more files, from a single decode."""

import itertools
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

from tsmnet.audio.read.decode import AudioReader
from tsmnet.errors import AudioError, UsageError
from tsmnet.models.base import StretchModel
from tsmnet.stretch.files.outputs import OutputSpec, Stretched
from tsmnet.stretch.files.sound_output import SoundOutput, SourceFile
from tsmnet.stretch.files.timing import time_maps


def write_sounds(
    model: StretchModel,
    source: Path,
    name: str,
    output_specs: Sequence[OutputSpec],
    folder: Path,
    *,
    report: Callable[[float], None] = lambda _: None,
    track: int | None = None,
) -> list[Stretched]:
    """Writes a file for each output into the scratch `folder`; `report` gets the share done."""
    with AudioReader(source, name, keeps_clock=True, track=track) as reader:
        try:
            maps, file = time_maps(output_specs, source, reader), SourceFile(source, reader)
            outputs = [
                SoundOutput(model, file, output_spec, maps[number], folder / str(number))
                for number, output_spec in enumerate(output_specs)
            ]
            with ExitStack() as stack:
                streams = itertools.tee(reader.blocks(), len(outputs))
                running = {
                    o: o.write(o.stretched(s), stack) for o, s in zip(outputs, streams, strict=True)
                }
                del streams
                while running:
                    # The one furthest behind goes next, so little decoded audio is held.
                    behind = min(running, key=lambda output: output.result.source_seconds)
                    if next(running[behind], None) is None:
                        del running[behind]
                    report(behind.result.source_seconds / (reader.info.seconds or float("inf")))
            return [output.finish() for output in outputs]
        except (AudioError, UsageError) as error:
            if str(error).startswith(name):
                raise
            raise type(error)(f"{name}: {error}") from None
