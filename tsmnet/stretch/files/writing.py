"""Writes a source's outputs into a scratch folder, with any picture, subtitles and more tracks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

from tsmnet.audio.metadata.tags import SourceTags, copy_tags
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.read.info import describe
from tsmnet.audio.read.timestamps import is_picture
from tsmnet.audio.video.remux import check_pictures, is_text, remux
from tsmnet.audio.write.formats import track_format
from tsmnet.errors import AudioError, UsageError
from tsmnet.models.base import StretchModel
from tsmnet.stretch.files.outputs import NO_PICTURE, Note, OutputSpec, Stretched, dropping_notes
from tsmnet.stretch.files.reading import Input
from tsmnet.stretch.files.sound import write_sounds
from tsmnet.stretch.files.stems import write_stems
from tsmnet.stretch.files.tempo import settled

USUAL_FRAME_RATE = 25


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
    whole = Input(source, name)
    with whole.open(output_specs[0].spec) as reader:  # all have the same passage
        if output_specs[0].options.stems and not reader.other_tracks:
            raise UsageError(
                f"{name} has one track; --stems takes a file with a track for each stem, or a"
                " folder of sound files"
            )
        output_specs = [settled(wanted, [whole]) for wanted in output_specs]
        muxers = [muxer_of(wanted, reader) for wanted in output_specs]
        plain = [wanted for wanted, muxer in zip(output_specs, muxers, strict=True) if not muxer]
        sounds = write_sounds(model, whole, reader, plain, folder, report=report) if plain else []
    return [
        write_tracks(model, source, name, wanted, folder / f"tracks{number}", report=report)
        if muxers[number]
        else sounds.pop(0)
        for number, wanted in enumerate(output_specs)
    ]


def muxer_of(wanted: OutputSpec, reader: AudioReader) -> str | None:
    """FFmpeg's name for the container. None if a plain sound file holds all that it could."""
    has_picture = reader.has_picture and wanted.options.keeps_picture(wanted.name)
    has_more = has_picture or len(reader.tracks) > 1
    muxer = wanted.options.muxer_for(wanted.name)
    if not muxer and wanted.format == "m4a":
        muxer = "mp4"
    elif not muxer and wanted.format:
        # Most players of Ogg take one track, so only a source that is such gives several.
        is_ogg = wanted.format in ("ogg", "opus") and reader.info.container == "ogg"
        muxer = "ogg" if is_ogg else None
    elif not muxer:
        is_held = reader.muxer and not (reader.muxer == "ogg" and has_picture)
        muxer = reader.muxer if is_held else "matroska" if has_more else None
    if muxer == "mp4":
        has_more |= any(map(is_text, reader.container.streams))
        has_more |= track_format(muxer, reader.info) != "m4a"
    return muxer if has_more or muxer not in ("mp4", "ogg") else None


def as_track(wanted: OutputSpec, muxer: str, reader: AudioReader, stream: Any) -> OutputSpec:
    """Of the sound file that becomes this track."""
    info = describe(reader.container, stream)
    format = track_format(muxer, info, has_bit_rate=bool(wanted.options.bit_rate))
    format = "opus" if wanted.format == "opus" else format
    return replace(wanted, options=replace(wanted.options, format=format), muxer=muxer)


def write_tracks(
    model: StretchModel,
    source: Path,
    name: str,
    wanted: OutputSpec,
    folder: Path,
    *,
    report: Callable[[float], None] = lambda _: None,
    first: Stretched | None = None,
) -> Stretched:
    """`first` is the default track, if it is stretched already. It sets the map for all."""
    with AudioReader(source, name) as reader:  # not held open: a long MP4's index is large
        muxer = muxer_of(wanted, reader)
        assert muxer
        own_rate = _rate_to_encode_at(wanted, reader, muxer)
        streams = sorted(reader.tracks, key=lambda stream: stream is not reader.stream)
        tracks = {s.index: as_track(wanted, muxer, reader, s) for s in streams}
    results = dict[int, Stretched]()
    if wanted.options.stems and len(tracks) > 1:
        folder.mkdir(parents=True, exist_ok=True)
        stems = [(Input(source, name, index), track) for index, track in tracks.items()]
        results = dict(zip(tracks, write_stems(model, stems, folder, report=report), strict=True))
        first, tracks = next(iter(results.values())), {}
    for index, track in tracks.items():
        (scratch := folder / str(index)).mkdir(parents=True)
        if first and not results:
            results[index] = first
            continue
        track = replace(track, time_map=first.time_map if first else None)
        with (one := Input(source, name, index)).open(track.spec) as reader:
            (results[index],) = write_sounds(model, one, reader, [track], scratch, report=report)
        first = first or results[index]
    if own_rate and first and first.change:
        fps = Fraction(min(max(own_rate * first.change.speed, 1), 240)).limit_denominator(1001)
        wanted = replace(wanted, options=replace(wanted.options, fps=str(fps)))
    return _put_together(source, name, wanted, muxer, results, folder / "whole")


def _rate_to_encode_at(wanted: OutputSpec, reader: AudioReader, muxer: str) -> float | None:
    """The source's frame rate, if its picture must be encoded again.

    That is so for a passage, which may start between key frames, and if we chose Matroska for a
    picture that cannot be copied.
    """
    if not wanted.options.keeps_picture(wanted.name) or wanted.options.fps:
        return None
    picture: Any = next(filter(is_picture, reader.container.streams), None)
    if wanted.spec.passage and picture and picture.codec_context:
        return float(picture.guessed_rate or USUAL_FRAME_RATE)
    try:
        check_pictures(reader, muxer)
    except AudioError:
        if reader.muxer or muxer != "matroska" or not picture.codec_context:
            raise
        return float(picture.guessed_rate or USUAL_FRAME_RATE)
    return None


def _put_together(
    source: Path,
    name: str,
    wanted: OutputSpec,
    muxer: str,
    results: dict[int, Stretched],
    file: Path,
) -> Stretched:
    first = next(iter(results.values()))
    assert first.change
    notes = [*dict.fromkeys(note for result in results.values() for note in result.notes)]
    keeps_picture = wanted.options.keeps_picture(wanted.name)
    fps = Fraction(wanted.options.fps) if wanted.options.fps else None
    with AudioReader(source, name) as reader:
        try:
            left_out, converted, dropped = remux(
                reader.container,
                {index: (one.file, one.change or first.change) for index, one in results.items()},
                file,
                muxer,
                first.clock,
                first.cut or first.to_output,
                fps=fps,
                keeps_picture=keeps_picture,
                reopened=partial(AudioReader, source, name),
            )
        except AudioError as error:
            raise AudioError(f"{name}: {error}") from None
    # FFmpeg passes over most tags of these, and their covers.
    if muxer == "mp4" or (muxer == "ogg" and reader.stream is reader.tracks[0]):
        more, warning = copy_tags(SourceTags(source), file, reader.metadata, [], first.change)
        dropped += more
        notes += [Note(warning)] if warning else []
    if reader.has_picture and not keeps_picture and wanted.options.video is not False:
        notes.append(NO_PICTURE)
    if fps and reader.has_picture and keeps_picture:
        notes.append(
            Note("the picture was encoded again", f", at {float(fps):.5g} frames a second")
        )
    if left_out:
        notes.append(Note("tracks that cannot follow were left out", f": {', '.join(left_out)}"))
    if converted:
        subject = "subtitles were converted, and keep only simple styles"
        notes.append(Note(subject, f": {', '.join(converted)}"))
    return replace(first, file=file, notes=notes + dropping_notes(dropped))
