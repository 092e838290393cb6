"""Writes a source's outputs into a scratch folder: sounds from one decode, and videos in turn."""

from collections.abc import Callable, Sequence
from pathlib import Path

from tsmnet.models.base import StretchModel
from tsmnet.stretch.files.outputs import OutputSpec, Stretched
from tsmnet.stretch.files.sound import write_sounds
from tsmnet.stretch.files.video import write_video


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
    plain = [wanted for wanted in output_specs if not wanted.muxer]
    sounds = iter(write_sounds(model, source, name, plain, folder, report=report) if plain else ())
    return [
        write_video(model, source, name, wanted, folder / f"video{number}", report)
        if wanted.muxer
        else next(sounds)
        for number, wanted in enumerate(output_specs)
    ]
