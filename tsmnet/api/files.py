"""Stretches one local file, as `tsmnet stretch` does."""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from tsmnet.api.arguments import Device, ModelName, Pace, as_number
from tsmnet.api.time_map import TimeMap, spec_of
from tsmnet.audio.write.formats import BY_SUFFIX, format_named_by
from tsmnet.errors import AudioError, TsmnetError, UsageError, WrongTypeError
from tsmnet.models.loading import load_model
from tsmnet.stretch.file import OutputSpec, file_retime, was_written_by_us
from tsmnet.stretch.naming import muxer_for, output_name, writable_suffix
from tsmnet.stretch.options import base_spec, timed_specs
from tsmnet.stretch.sidecars import Sidecar, read_sidecars
from tsmnet.stretch.spec import StretchSpec
from tsmnet.stretch.time_map_file import is_our_time_map, read_time_map, write_time_map
from tsmnet.stretch.video import write_outputs
from tsmnet.utils.atomic import PARTIAL_PREFIX, atomic_path, replace_file
from tsmnet.utils.spelling import as_named, is_one_file

PathName = str | os.PathLike[str]
FLAG = re.compile(r"(?<!\S)--(speed|duration|bpm|time-map|pitch|formants|video)\b")


@dataclass(frozen=True)
class StretchedFile:
    """What `stretch_file` wrote. `notes` tell of conversions, limiting, damage and replacing."""

    path: Path
    source_seconds: float
    seconds: float
    notes: tuple[str, ...]


def stretch_file(
    source: PathName,
    dest: PathName,
    speed: float | str | TimeMap | None = None,
    *,
    duration: float | str | None = None,
    bpm: tuple[float, float] | str | None = None,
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
    video: bool = False,
    sidecars: bool = False,
) -> StretchedFile:
    """Takes the command's options, as numbers or as they are typed. The file appears whole.

    `dest` is a file, or a folder to write into. The source is never replaced, and a file that
    tsmnet did not write only with `overwrite`.
    """
    with _in_our_terms():
        base = base_spec(
            _typed(pitch, "pitch"), loop=bool(loop), pace=pace, formants=bool(formants)
        )
        spec = _spec(base, speed, duration, bpm, time_map, has_pitch=pitch is not None)
        origin = _path(source, "source")
        if not origin.is_file():
            cause = "a folder; `tsmnet stretch` takes those" if origin.is_dir() else "no such file"
            raise AudioError(f"{origin}: {cause}")
        format = _format(format)
        target = _target(origin, dest, format, video=bool(video))
        _check_writable(target, origin, was_written_by_us, overwrite=overwrite)
        map_file = None if save_time_map is None else _path(save_time_map, "save_time_map")
        if map_file and is_one_file(map_file, target):
            raise UsageError("save_time_map names the output itself")
        if map_file:
            _check_writable(map_file, origin, is_our_time_map, overwrite=overwrite)
        output = OutputSpec(
            spec, format or format_named_by(target.name), muxer_for(target.name, video=video)
        )
        beside, told = (
            _sidecars(origin, target, spec, overwrite=overwrite) if sidecars else ([], [])
        )
        loaded = load_model(model, device)
        # A link that DEST names is written through, as a copy would be.
        place = target.resolve() if target == _path(dest, "dest") else target
        near = next(filter(Path.exists, place.parents), place.parent)
        if near.is_file():
            raise TsmnetError(f"{near}: Not a directory")
        with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=near) as folder:
            (result,) = write_outputs(loaded, origin, str(origin), [output], Path(folder))
            notes = [
                *map(str, result.notes),
                *["replaced the file that was there"] * target.exists(),
                *told,
            ]
            if map_file:
                with atomic_path(map_file.resolve()) as partial:
                    write_time_map(result.time_map, result.source_seconds, partial)
            place.parent.mkdir(parents=True, exist_ok=True)
            replace_file(result.file, place)
            for sidecar in beside:
                file, content = target.with_name(sidecar.new_name), sidecar.retimed(result.retime)
                if not _holds(file, content):
                    notes.append(f"{'replaced' if file.exists() else 'wrote'} {file}")
                    with atomic_path(file) as partial:
                        partial.write_bytes(content)
    return StretchedFile(target, result.source_seconds, result.seconds, tuple(notes))


@contextmanager
def _in_our_terms() -> Iterator[None]:
    """Every failure is a TsmnetError, and names arguments where the command names flags."""
    try:
        yield
    except UsageError as error:
        raise type(error)(FLAG.sub(lambda flag: flag[1].replace("-", "_"), str(error))) from None
    except OSError as error:
        name = f"{error.filename2 or error.filename}: " if error.filename else ""
        raise TsmnetError(f"{name}{error.strerror or error}") from error


def _spec(
    base: StretchSpec, speed: Any, duration: Any, bpm: Any, time_map: Any, *, has_pitch: bool
) -> StretchSpec:
    ways = [given for given in (speed, duration, bpm, time_map) if given is not None]
    if len(ways) > 1 or not (ways or has_pitch):
        raise UsageError("give one of speed, duration, bpm and time_map, or only a pitch")
    if ways and isinstance(ways[0], TimeMap):
        return spec_of(ways[0], base)
    if isinstance(bpm, tuple | list):
        bpm = ":".join(str(_typed(tempo, "a tempo")) for tempo in bpm)
    file = None if time_map is None else _path(time_map, "time_map")
    specs = timed_specs(
        base,
        speeds=[] if speed is None else [str(_typed(speed, "speed"))],
        duration=_typed(duration, "duration"),
        bpm=_typed(bpm, "bpm"),
        anchors=read_time_map(file) if file else None,
    )
    return specs[0] if specs else base


def _typed(given: Any, what: str) -> str | None:
    """As it would be typed; a float's text reads back exactly."""
    return given if given is None or isinstance(given, str) else repr(as_number(given, what))


def _path(given: Any, what: str) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise WrongTypeError(f"{what} must be a path, not {type(given).__name__}")
    if re.match(r"[A-Za-z][\w+.-]+://", os.fspath(given)):
        raise UsageError(f"{what} must be a local path; `tsmnet stretch` takes s3:// too")
    if not os.fspath(given) or "\0" in os.fspath(given):
        raise UsageError(f"{what} is empty, or holds a NUL")
    return as_named(given)


def _format(given: Any) -> str | None:
    formats = sorted(set(BY_SUFFIX.values()))
    if given is not None and str(given).lower() not in formats:
        raise UsageError(f"format must be one of {', '.join(formats)}, not {given!r}")
    return None if given is None else str(given).lower()


def _target(source: Path, dest: PathName, format: str | None, *, video: bool) -> Path:
    target = _path(dest, "dest")
    if target.is_dir() or os.fspath(dest).endswith(("/", os.sep)):
        target /= output_name(source.name, format, video=video)
    writable_suffix(target.as_posix(), format, video=video)
    return target


def _sidecars(
    source: Path, target: Path, spec: StretchSpec, *, overwrite: bool
) -> tuple[list[Sidecar], list[str]]:
    folder = source.parent
    sizes = {file.name: file.stat().st_size for file in folder.iterdir() if file.is_file()}
    sidecars, notes = read_sidecars(
        str(folder), sizes, lambda name: (folder / name).read_bytes(), source.name, target.name
    )
    retime = cache(lambda: file_retime(source, str(source), spec))
    for sidecar in sidecars:
        new = target.with_name(sidecar.new_name)
        if new.exists() and not _holds(new, sidecar.retimed(lambda at: retime()(at))):
            _check_writable(new, folder / sidecar.name, lambda _: False, overwrite=overwrite)
    return sidecars, notes


def _holds(file: Path, content: bytes) -> bool:
    return file.is_file() and file.stat().st_size == len(content) and file.read_bytes() == content


def _check_writable(
    target: Path, source: Path, is_ours: Callable[[Path], bool], *, overwrite: bool
) -> None:
    if not target.exists():
        return
    if not target.is_file():
        raise UsageError(f"{target} is not a regular file")
    if is_one_file(target, source):
        raise UsageError(f"{target} is the source itself, which is never overwritten")
    if not overwrite and not is_ours(target):
        raise UsageError(f"{target} exists and tsmnet did not write it; pass overwrite=True")
