"""Outputs that keep their source's picture."""

from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path

from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.video.remux import remux
from tsmnet.errors import AudioError
from tsmnet.models.base import StretchModel
from tsmnet.stretch.files.outputs import Note, OutputSpec, Stretched, dropping_notes
from tsmnet.stretch.files.sound import write_sounds


def write_video(
    model: StretchModel,
    source: Path,
    name: str,
    wanted: OutputSpec,
    folder: Path,
    report: Callable[[float], None],
) -> Stretched:
    muxer = wanted.muxer
    assert muxer
    with AudioReader(source, name) as reader:  # not held open: a long MP4's index is large
        # The default track comes first, and sets the map for all.
        tracks = sorted(reader.tracks, key=lambda stream: stream is not reader.stream)
        codecs = {stream.index: stream.codec_context.codec.canonical_name for stream in tracks}
    results = dict[int, Stretched]()
    for index, codec in codecs.items():
        (scratch := folder / str(index)).mkdir(parents=True)
        sound = replace(wanted, options=replace(wanted.options, format=_sound_format(muxer, codec)))
        (results[index],) = write_sounds(
            model, source, name, [sound], scratch, report=report, track=index
        )
        first = next(iter(results.values()))
        wanted = replace(wanted, time_map=first.time_map)
    fps = Fraction(wanted.options.fps) if wanted.options.fps else None
    file, sounds = folder / "whole", {index: result.file for index, result in results.items()}
    with AudioReader(source, name) as reader:
        change = first.change(wanted.spec.semitones, reader.info.sample_rate)
        try:
            left_out, converted, dropped = remux(
                reader.container,
                sounds,
                file,
                muxer,
                first.clock,
                first.to_output,
                change,
                fps=fps,
                reopened=partial(AudioReader, source, name),
            )
        except AudioError as error:
            raise AudioError(f"{name}: {error}") from None
    notes = [*dict.fromkeys(note for result in results.values() for note in result.notes)]
    if fps and reader.has_picture:
        notes.append(
            Note("the picture was encoded again", f", at {float(fps):.5g} frames a second")
        )
    if left_out:
        notes.append(Note("tracks that cannot follow were left out", f": {', '.join(left_out)}"))
    if converted:
        subject = "subtitles were converted, and keep only simple styles"
        notes.append(Note(subject, f": {', '.join(converted)}"))
    return replace(first, file=file, notes=notes + dropping_notes(dropped))


def _sound_format(muxer: str, codec: str) -> str:
    if muxer in ("mp4", "mov"):
        return "m4a"
    is_lossless = codec.startswith("pcm_") or codec in ("flac", "alac", "truehd")
    return "flac" if is_lossless and muxer == "matroska" else "opus"
