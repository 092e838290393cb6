"""Plans the outputs of one file: names them, finds sidecars, and checks what may be replaced."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

from tsmnet.audio.names import suffix, without_suffix
from tsmnet.errors import UsageError
from tsmnet.paths.base import FilePath
from tsmnet.stretch.files.naming import MUXERS, WriteOptions, speed_label
from tsmnet.stretch.files.neighbours import TIMED_SUFFIXES
from tsmnet.stretch.files.outputs import OutputSpec
from tsmnet.stretch.files.overwriting import OverwriteRule, was_written_by_us
from tsmnet.stretch.files.sidecars import Sidecar, read_sidecars
from tsmnet.stretch.files.timing import SourceTiming, read_blocks
from tsmnet.stretch.spec import StretchSpec
from tsmnet.stretch.time_map_file import is_our_time_map
from tsmnet.stretch.wording import Wording


class Source(NamedTuple):
    name: str  # for messages
    path: FilePath | None  # None for a pipe
    local: Callable[[], Path]  # fetches it at the first call, so that a dry run need not


class Destination(NamedTuple):
    path: FilePath
    ends_in_a_slash: bool  # then it is a folder, also if it does not exist yet


class Target(NamedTuple):
    path: FilePath  # as it is named
    place: FilePath  # where it is written
    sidecars: dict[FilePath, Sidecar]  # those that are not there yet as they should be


@dataclass
class FilePlan:
    source: Source
    outputs: list[OutputSpec]
    targets: list[Target]  # one for each output, or none for a pipe
    map_file: FilePath | None
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # of sidecars, which do not stop the sound


def plan_file(
    source: Source,
    destination: Destination | None,
    specs: Sequence[StretchSpec],
    options: WriteOptions,
    map_file: FilePath | None,
    wording: Wording,
) -> FilePlan:
    """Writes nothing. Without a destination, the caller takes the outputs from scratch."""
    rule = OverwriteRule(options.overwrite, wording)
    paths = _named(source, destination, specs, options, wording) if destination else []
    for path in paths:
        rule.check(path, source.path, was_written_by_us)
        rule.check_picture(path, options)
    if map_file and any(map(map_file.is_same_file, paths)):
        raise UsageError(f"{wording.option('save_time_map')} names the output itself")
    if map_file:
        rule.check(map_file, source.path, is_our_time_map)
    names = [path.name for path in paths] or [""] * len(specs)
    outputs = [OutputSpec(spec, options, name) for spec, name in zip(specs, names, strict=True)]
    plan = FilePlan(source, outputs, [], map_file)
    timing = cache(lambda: SourceTiming.of(source.local(), source.name))
    for path, spec in zip(paths, specs, strict=False):
        sidecars = _sidecars(plan, path, spec, rule, timing) if options.sidecars else {}
        plan.notes += _left_behind(source, path, options)
        # A link that DEST itself names is written through, as a copy would be.
        is_given = destination and path == destination.path
        plan.targets.append(Target(path, path.followed() if is_given else path, sidecars))
    return plan


def holds(file: FilePath, content: bytes) -> bool:
    there = file.stat()
    return there is not None and there.size == len(content) and file.read() == content


def _named(
    source: Source,
    destination: Destination,
    specs: Sequence[StretchSpec],
    options: WriteOptions,
    wording: Wording,
) -> list[FilePath]:
    path = destination.path
    if destination.ends_in_a_slash or path.is_folder():
        if source.path is None:
            raise UsageError(f"{path} is a folder; name the file to write")
        path /= options.output_name(source.path.name)
    ending = options.writable_suffix(path.url, wording)
    if len(specs) == 1:
        return [path]
    stem = without_suffix(path.name) if ending else path.name
    return [path.parent / f"{stem}_{speed_label(spec)}{path.name[len(stem) :]}" for spec in specs]


def _left_behind(source: Source, output: FilePath, options: WriteOptions) -> list[str]:
    """Names what an earlier run, with other options, may have written beside this output."""
    stem, folder = without_suffix(output.name), output.parent
    if source.path and source.path.parent == folder and source.path.name.startswith(f"{stem}."):
        return []  # they are the source's own
    videos = (f"{stem}{ending}" for ending in MUXERS if ending != suffix(output.name))
    stale = [name for name in videos if (folder / name).stat() and _is_ours(folder / name)]
    if not options.sidecars and (stale or output.stat()):  # only then, as a listing is slow
        names = (entry.name for entry in folder.files() if entry.name.startswith(f"{stem}."))
        stale += [name for name in names if suffix(name) in TIMED_SUFFIXES]
    return [f"{folder / name} was not redone, and may no longer fit" for name in stale]


def _is_ours(file: FilePath) -> bool:
    with file.local_copy() as path:
        return was_written_by_us(path)


def _sidecars(
    plan: FilePlan,
    output: FilePath,
    spec: StretchSpec,
    rule: OverwriteRule,
    timing: Callable[[], SourceTiming],
) -> dict[FilePath, Sidecar]:
    source = plan.source
    assert source.path
    folder = source.path.parent
    sidecars, notes, failures = read_sidecars(folder, source.path.name, output.name)
    plan.notes += notes
    plan.failures += [failure for failure in failures if failure not in plan.failures]
    retime = cache(lambda: timing().retime(spec, read_blocks(source.local(), source.name)))
    wanted = {}
    for sidecar in sidecars:
        file = output.parent / sidecar.new_name
        if not file.stat() or not holds(file, sidecar.retimed(lambda at: retime()(at))):
            rule.check(file, folder / sidecar.name, None)
            wanted[file] = sidecar
    return wanted
