"""Stretches one local file, as `tsmnet stretch` does."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tsmnet.api.arguments import Device, ModelName, Pace, as_number
from tsmnet.api.time_map import TimeMap, spec_of
from tsmnet.audio.write.formats import BY_SUFFIX
from tsmnet.errors import AudioError, TsmnetError, UsageError, WrongTypeError
from tsmnet.models.loading import load_model
from tsmnet.paths.local import LocalFile
from tsmnet.paths.spelling import as_named
from tsmnet.stretch.files.naming import WriteOptions
from tsmnet.stretch.files.plan import Destination, Source, plan_file
from tsmnet.stretch.files.publishing import publish, stretched
from tsmnet.stretch.options import timed_specs, with_pitch
from tsmnet.stretch.spec import StretchSpec
from tsmnet.stretch.time_map_file import read_time_map
from tsmnet.stretch.wording import Wording

PathName = str | os.PathLike[str]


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
    bitrate: float | str | None = None,
    fps: float | str | None = None,
) -> StretchedFile:
    """Takes the command's options, as numbers or as they are typed. The file appears whole.

    `dest` is a file, or a folder to write into. The source is never replaced, and a file that
    tsmnet did not write only with `overwrite`.
    """
    with _as_our_errors():
        base = StretchSpec(loop=bool(loop), pace=pace, formants=bool(formants))
        base = with_pitch(base, _number_or_text(pitch, "pitch"), Wording.LIBRARY)
        spec = _spec(base, speed, duration, bpm, time_map, has_pitch=pitch is not None)
        origin = _source(source)
        options = WriteOptions(_format(format), bool(video), bool(sidecars), bool(overwrite))
        options = options.with_rates(bitrate, fps, Wording.LIBRARY)
        map_file = None if save_time_map is None else _path(save_time_map, "save_time_map")
        plan = plan_file(origin, _destination(dest), [spec], options, map_file, Wording.LIBRARY)
        with stretched(plan, load_model(model, device)) as (result,):
            notes = [*map(str, result.notes), *plan.notes]
            notes += [f"a sidecar was left out: {failure}" for failure in plan.failures]
            for file in publish(plan, [result]):
                if file.kind == "output" and file.has_replaced:
                    notes.append("replaced the file that was there")
                elif file.kind == "sidecar":
                    notes.append(f"{'replaced' if file.has_replaced else 'wrote'} {file.path}")
    path = Path(plan.targets[0].path.url)
    return StretchedFile(path, result.source_seconds, result.seconds, tuple(notes))


@contextmanager
def _as_our_errors() -> Iterator[None]:
    try:
        yield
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
    )
    return specs[0] if specs else base


def _number_or_text(given: Any, what: str) -> float | str | None:
    return given if given is None or isinstance(given, str) else as_number(given, what)


def _path(given: Any, what: str) -> LocalFile:
    if not isinstance(given, str | os.PathLike):
        raise WrongTypeError(f"{what} must be a path, not {type(given).__name__}")
    if re.match(r"[A-Za-z][\w+.-]+://", os.fspath(given)):
        raise UsageError(f"{what} must be a local path; `tsmnet stretch` takes s3:// too")
    if not os.fspath(given) or "\0" in os.fspath(given):
        raise UsageError(f"{what} is empty, or holds a NUL")
    return LocalFile.of(as_named(given))


def _source(given: PathName) -> Source:
    file = _path(given, "source")
    if not file.stat():
        cause = "a folder; `tsmnet stretch` takes those" if file.is_folder() else "no such file"
        raise AudioError(f"{file}: {cause}")
    return Source(str(file), file, lambda: file.path)


def _destination(given: PathName) -> Destination:
    path = _path(given, "dest")
    path.check()
    return Destination(path, os.fspath(given).endswith(("/", os.sep)))


def _format(given: Any) -> str | None:
    formats = sorted(set(BY_SUFFIX.values()))
    if given is not None and str(given).lower() not in formats:
        raise UsageError(f"format must be one of {', '.join(formats)}, not {given!r}")
    return None if given is None else str(given).lower()
