"""Stretches one file, as `tsmnet stretch` does."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

from tsmnet.api.arguments import Device, ModelName, Pace, as_number, as_speed_range
from tsmnet.api.time_map import TimeMap, spec_of
from tsmnet.audio.write.formats import BY_SUFFIX
from tsmnet.errors import AudioError, TsmnetError, UsageError, WrongTypeError
from tsmnet.models.loading import load_model
from tsmnet.paths.aliases import as_named
from tsmnet.paths.local import LocalPath
from tsmnet.rhythm.beat_files import parse_beats, read_beats
from tsmnet.stretch.files.outputs import OutputSpec, WriteOptions
from tsmnet.stretch.files.plan import Destination, plan_file, publish, stretched
from tsmnet.stretch.files.source import Source, copied_in
from tsmnet.stretch.options import (
    Wording,
    refuse_beside_a_passage,
    refuse_idle_range,
    timed_specs,
    with_passage,
    with_pitch,
    with_speed_range,
)
from tsmnet.stretch.spec import TRACKED, StretchSpec
from tsmnet.stretch.time_map_file import read_time_map
from tsmnet.utils.streams import copy_stream

PathName = str | os.PathLike[str]


@dataclass(frozen=True)
class StretchedFile:
    """What `stretch_file` wrote.

    Attributes:
        path: Where the output is; None if it went into a file object.
        source_seconds: The length of the source, or of the passage with its repeats.
        seconds: The length of the output.
        notes: Sentences on conversions, limiting, damage, replacing, and a duration that was
            not met.
    """

    path: Path | None
    source_seconds: float
    seconds: float
    notes: tuple[str, ...]


def stretch_file(
    source: PathName | IO[bytes],
    dest: PathName | IO[bytes],
    speed: float | str | TimeMap | None = None,
    *,
    duration: float | str | None = None,
    bpm: float | tuple[float, float] | str | None = None,
    time_map: TimeMap | PathName | None = None,
    pitch: float | None = None,
    loop: bool = False,
    model: ModelName | None = None,
    device: Device = None,
    format: str | None = None,
    overwrite: bool = False,
    pace: Pace = "even",
    formants: bool = False,
    save_time_map: PathName | None = None,
    video: bool | None = None,
    sidecars: bool = False,
    bitrate: float | str | None = None,
    fps: float | str | None = None,
    speed_range: tuple[float, float] | str | None = None,
    start: float | str | None = None,
    end: float | str | None = None,
    repeat: int | None = None,
    beats: Sequence[float] | PathName | None = None,
    stems: bool = False,
) -> StretchedFile:
    """Stretches an audio or video file, with its tags and chapters. The output appears whole.

    >>> stretch_file("song.mp3", "slow.mp3", speed=0.8)

    Give one of `speed`, `duration`, `bpm` and `time_map`, or only `beats`, a `pitch` or a passage.
    Options may be numbers, or text as the command takes it: "80%", "3:30".

    Args:
        source: A local path, or a binary file object that is read from where it stands.
        dest: A file or a folder, or a binary file object that is written once all has gone well.
        speed: From 0.05 to 8, or a `TimeMap`. Below 1 is slower.
        duration: The length to reach, in seconds.
        bpm: The tempo to reach, from the one that it states or that is detected; or the tempo that
            it has, and the one that it should have.
        time_map: A `TimeMap`, or a file of source and output seconds.
        pitch: A shift in semitones, up to 24 either way.
        loop: Keeps the end joined to the start.
        model: A built-in name, a model folder or a checkpoint of the paper's authors.
        device: For a model that can use a GPU.
        format: wav, flac, aiff, mp3, m4a, ogg or opus. The default is what `dest` is named, or
            else the source's.
        overwrite: Replaces any file but the source. Without it, only an unedited output of the
            same source is replaced.
        pace: With "speech", pauses take more of the change than consonants.
        formants: Keeps a voice's resonances when its pitch is shifted.
        save_time_map: Where to write the map that was followed, as CSV.
        video: By default the picture is kept, unless `dest` or `format` is for sound only. True
            refuses such a `dest`, and False leaves the picture out.
        sidecars: Retimes the subtitles, lyrics and cue sheets beside the source. Needs paths.
        bitrate: Of a lossy output, such as "64k". The default keeps the source's bandwidth.
        fps: Encodes the picture again at this constant frame rate.
        speed_range: The slowest and the fastest speed that `duration` may take. A sound that
            would have to go faster comes out longer, with a note. One that would have to go
            slower is followed by silence.
        start: Where the passage to stretch begins, in seconds.
        end: Where it ends.
        repeat: How often it is played. A ramp such as "0.5:1" then steps from one time to the next.
        beats: Times that go onto an even grid, at `bpm` or at their mean tempo: in seconds, as a
            file, or "auto" to track them.
        stems: The source's tracks are the stems of one piece, and still sum to its mixture.

    Returns:
        A `StretchedFile`.

    Raises:
        TsmnetError: The source cannot be read, the output cannot be written, or an argument
            cannot be used. The last is also a `ValueError`.
    """
    with _as_our_errors(), ExitStack() as stack:
        base = StretchSpec(loop=bool(loop), pace=pace, formants=bool(formants))
        base = with_pitch(base, _number_or_text(pitch, "pitch"), Wording.LIBRARY)
        base = with_speed_range(base, as_speed_range(speed_range), Wording.LIBRARY)
        edges = _number_or_text(start, "start"), _number_or_text(end, "end")
        repeats = None if repeat is None else as_number(repeat, "repeat")
        base = with_passage(base, *edges, repeats, Wording.LIBRARY)
        spec = _spec(base, speed, duration, bpm, time_map, beats, has_pitch=pitch is not None)
        refuse_idle_range([spec], base, Wording.LIBRARY)
        video = None if video is None else bool(video)
        options = WriteOptions(
            _format(format), video, bool(sidecars), bool(overwrite), stems=bool(stems)
        )
        options = options.with_rates(bitrate, fps, Wording.LIBRARY)
        reader, writer = file_object(source, "read"), file_object(dest, "write")
        if sidecars and (reader or writer):
            raise UsageError("sidecars need paths, not file objects")
        origin = stack.enter_context(as_source(reader)) if reader else _source(source)
        map_file = None if save_time_map is None else _path(save_time_map, "save_time_map")
        destination = None if writer else _destination(dest)
        plan = plan_file(origin, destination, [spec], options, map_file, Wording.LIBRARY)
        if writer:
            origin.refuse_as_output(writer)
            options.writable_suffix(name := name_of(writer), Wording.LIBRARY)
            plan.outputs = [OutputSpec(spec, options, name)]
        (result,) = stack.enter_context(stretched(plan, load_model(model, device)))
        notes = [*map(str, result.notes), *plan.notes]
        notes += [f"a sidecar was left out: {failure}" for failure in plan.failures]
        for file in publish(plan, [result]):
            if file.kind == "output" and file.has_replaced:
                notes.append("replaced the file that was there")
            elif file.kind == "sidecar":
                notes.append(f"{'replaced' if file.has_replaced else 'wrote'} {file.path}")
        if writer:
            copy_stream(stack.enter_context(result.file.open("rb")), writer)
    path = Path(plan.targets[0].path.url) if plan.targets else None
    return StretchedFile(path, result.source_seconds, result.seconds, tuple(notes))


@contextmanager
def _as_our_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        name = f"{error.filename2 or error.filename}: " if error.filename else ""
        raise TsmnetError(f"{name}{error.strerror or error}") from error


def _spec(
    base: StretchSpec,
    speed: Any,
    duration: Any,
    bpm: Any,
    time_map: Any,
    beats: Any,
    *,
    has_pitch: bool,
) -> StretchSpec:
    ways = [given for given in (speed, duration, bpm, time_map) if given is not None]
    if len(ways) > 1 or not (ways or has_pitch or base.passage or beats is not None):
        raise UsageError("give one of speed, duration, bpm and time_map, or only a pitch")
    if ways and isinstance(ways[0], TimeMap):
        if beats is not None:
            raise UsageError("give beats or a TimeMap, not both")
        spec = spec_of(ways[0], base)
        refuse_beside_a_passage(base, Wording.LIBRARY, time_map=spec.anchors)
        return spec
    if bpm is not None and not isinstance(bpm, str):
        tempos = bpm if isinstance(bpm, tuple | list) else [bpm]
        bpm = [_number_or_text(tempo, "a tempo") or 0 for tempo in tempos]
    speed = _number_or_text(speed, "speed")
    specs = timed_specs(
        base,
        Wording.LIBRARY,
        speeds=[] if speed is None else [speed],
        duration=_number_or_text(duration, "duration"),
        bpm=bpm,
        anchors=None if time_map is None else read_time_map(_path(time_map, "time_map").path),
        beats=None if beats is None else _beats(beats),
    )
    return specs[0] if specs else base


def _beats(given: Any) -> tuple[float, ...] | str:
    if isinstance(given, str) and given.lower() == TRACKED:
        return TRACKED
    if isinstance(given, Iterable) and not isinstance(given, str):
        lines = "".join(f"{as_number(time, 'a beat'):.9f}\n" for time in given)
        return parse_beats(lines.encode(), "beats")
    return read_beats(_path(given, "beats"), "beats")


def _number_or_text(given: Any, what: str) -> float | str | None:
    return given if given is None or isinstance(given, str) else as_number(given, what)


def _path(given: Any, what: str) -> LocalPath:
    if not isinstance(given, str | os.PathLike):
        raise WrongTypeError(f"{what} must be a path, not {type(given).__name__}")
    if re.match(r"[A-Za-z][\w+.-]+://", os.fspath(given)):
        raise UsageError(f"{what} must be a local path; `tsmnet stretch` takes s3:// too")
    if not os.fspath(given) or "\0" in os.fspath(given):
        raise UsageError(f"{what} is empty, or holds a NUL")
    return LocalPath.of(as_named(given))


def _source(given: Any) -> Source:
    file = _path(given, "source")
    if not file.stat():
        cause = "a folder; `tsmnet stretch` takes those" if file.is_folder() else "no such file"
        raise AudioError(f"{file}: {cause}")
    return Source(str(file), file, lambda: file.path)


def _destination(given: Any) -> Destination:
    path = _path(given, "dest")
    path.check()
    return Destination(path, os.fspath(given).endswith(("/", os.sep)))


def _format(given: Any) -> str | None:
    formats = sorted(set(BY_SUFFIX.values()))
    if given is not None and str(given).lower() not in formats:
        raise UsageError(f"format must be one of {', '.join(formats)}, not {given!r}")
    return None if given is None else str(given).lower()


def file_object(given: Any, use: Literal["read", "write"]) -> IO[bytes] | None:
    """None if it is something else, such as a path."""
    if isinstance(given, os.PathLike) or not hasattr(given, use):
        return None
    what = "source" if use == "read" else "dest"
    if isinstance(given, io.TextIOBase):
        raise WrongTypeError(f"{what} must be opened in binary mode")
    is_able = getattr(given, "readable" if use == "read" else "writable", lambda: True)
    if getattr(given, "closed", False) or not is_able():
        raise UsageError(f"{what} is closed, or not open to {use}")
    found: IO[bytes] = given
    return found


def name_of(file: IO[bytes]) -> str:
    """Empty if it has none."""
    name = getattr(file, "name", None)
    return name if isinstance(name, str) else ""


@contextmanager
def as_source(file: IO[bytes]) -> Iterator[Source]:
    name = name_of(file)
    on_disk = LocalPath.of(Path(name).absolute()) if os.path.isfile(name) else None
    with copied_in(file) as path:
        yield Source(name or "the source", on_disk, lambda: path, file)
