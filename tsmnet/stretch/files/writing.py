"""Writes a source's outputs into a scratch folder: sounds from one decode, and the rest in turn."""

from collections.abc import Callable, Sequence
from pathlib import Path

from tsmnet.audio.read.decode import AudioReader
from tsmnet.models.base import StretchModel
from tsmnet.stretch.files.muxing import muxer_of, write_tracks
from tsmnet.stretch.files.outputs import OutputSpec, Stretched
from tsmnet.stretch.files.sound import write_sounds


def write_outputs(
    model: StretchModel,
    source: Path,
    name: str,
    output_specs: Sequence[OutputSpec],
    folder: Path,
    *,
    report: Callable[[float], None] = lambda _: None,
) -> list[Stretched]:
    """`name` stands for the source in messages, and `report` gets the share that is done."""
    with AudioReader(source, name) as reader:
        muxers = [muxer_of(wanted, reader) for wanted in output_specs]
    plain = [wanted for wanted, muxer in zip(output_specs, muxers, strict=True) if not muxer]
    sounds = iter(write_sounds(model, source, name, plain, folder, report=report) if plain else ())
    return [
        write_tracks(model, source, name, wanted, folder / f"tracks{number}", report=report)
        if muxers[number]
        else next(sounds)
        for number, wanted in enumerate(output_specs)
    ]
