"""One file by itself: plans its outputs and sidecars, stretches them, and moves them into place."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Literal, NamedTuple

from tsmnet.audio.names import suffix, without_suffix
from tsmnet.audio.seal import blank_seal, close_seal, content_digest, seal_output
from tsmnet.errors import UsageError
from tsmnet.models.base import StretchModel
from tsmnet.paths.base import StoragePath
from tsmnet.stretch.files.outputs import OutputSpec, Stretched, WriteOptions, speed_label
from tsmnet.stretch.files.overwriting import OverwriteRule
from tsmnet.stretch.files.reading import Input
from tsmnet.stretch.files.sidecars import MOST_BYTES, TIMED_SUFFIXES, Sidecar, read_sidecars
from tsmnet.stretch.files.source import Source
from tsmnet.stretch.files.tempo import settled
from tsmnet.stretch.files.timing import SourceTiming
from tsmnet.stretch.files.writing import write_outputs
from tsmnet.stretch.options import Wording, refuse_beside_a_passage
from tsmnet.stretch.spec import StretchSpec
from tsmnet.stretch.time_map_file import time_map_text
from tsmnet.text.numbers import Retime
from tsmnet.utils.atomic import scratch_folder


class Destination(NamedTuple):
    path: StoragePath
    ends_in_a_slash: bool  # then it is a folder, also if it does not exist yet


class Target(NamedTuple):
    path: StoragePath  # as it is named
    place: StoragePath  # where it is written
    sidecars: dict[StoragePath, Sidecar]
    in_place: set[StoragePath]  # those of them that are there already, as they should be


@dataclass
class FilePlan:
    source: Source
    outputs: list[OutputSpec]
    targets: list[Target]  # one for each output, or none for a pipe
    map_file: StoragePath | None
    notes: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # of sidecars, which do not stop the sound


def plan_file(
    source: Source,
    destination: Destination | None,
    specs: Sequence[StretchSpec],
    options: WriteOptions,
    map_file: StoragePath | None,
    wording: Wording,
) -> FilePlan:
    """Writes nothing. Without a destination, the caller takes the outputs from scratch."""
    refuse_beside_a_passage(specs[0], wording, save_time_map=map_file)
    if options.stems:
        check_stem_sidecars(specs, options, wording)
    rule = OverwriteRule(source, options.overwrite, wording)
    paths = _named(source, destination, specs, options, wording) if destination else []
    sealed = [rule.check_sealed(path) for path in paths]
    for path in paths:
        rule.check_picture(path, options)
    if map_file and any(map(map_file.is_same_file, paths)):
        raise UsageError(f"{wording.option('save_time_map')} names the output itself")
    if map_file:
        rule.check_sealed(map_file)
    names = [path.name for path in paths] or [""] * len(specs)
    outputs = [OutputSpec(spec, options, name) for spec, name in zip(specs, names, strict=True)]
    plan = FilePlan(source, outputs, [], map_file)
    timing = cache(lambda: SourceTiming.of(Input(source.local(), source.name), specs[0].passage))
    for path, output, digests in zip(paths, outputs, sealed, strict=False):
        # A link that DEST itself names is written through, as a copy would be.
        is_given = destination and path == destination.path
        plan.targets.append(Target(path, path.followed() if is_given else path, {}, set()))
        _add_sidecars(plan, output, digests, rule, timing)
    return plan


def check_stem_sidecars(
    specs: Sequence[StretchSpec], options: WriteOptions, wording: Wording
) -> None:
    """A sidecar follows its own sound's map, which for these is not that of all the stems."""
    if options.sidecars and not all(spec.is_constant and spec.pace == "even" for spec in specs):
        stems, sidecars = wording.option("stems"), wording.option("sidecars")
        raise UsageError(f"with {stems}, {sidecars} takes only a plain speed and an even pace")


def holds(file: StoragePath, content: bytes) -> bool:
    there = file.stat()
    return there is not None and there.size == len(content) and file.read() == content


def _named(
    source: Source,
    destination: Destination,
    specs: Sequence[StretchSpec],
    options: WriteOptions,
    wording: Wording,
) -> list[StoragePath]:
    path = destination.path
    if destination.ends_in_a_slash or path.is_folder():
        if source.path is None:
            raise UsageError(f"{path} is a folder; name the file to write")
        path /= options.output_name(source.path.name, source.path.open)
    ending = options.writable_suffix(path.url, wording)
    if len(specs) == 1:
        return [path]
    stem = without_suffix(path.name) if ending else path.name
    return [path.parent / f"{stem}_{speed_label(spec)}{path.name[len(stem) :]}" for spec in specs]


def _add_sidecars(
    plan: FilePlan,
    output: OutputSpec,
    sealed: frozenset[str],
    rule: OverwriteRule,
    timing: Callable[[], SourceTiming],
) -> None:
    """To the last target: those that were asked for, and those that its earlier output had."""
    source, target, is_asked = plan.source, plan.targets[-1], output.options.sidecars

    @cache
    def retime() -> Retime:
        spec = settled(output, [sound := Input(source.local(), source.name)]).spec
        return timing().retime(spec, sound.blocks(spec))

    if source.path and (is_asked or sealed):
        folder = source.path.parent
        sidecars, notes, failures = read_sidecars(folder, source.path.name, output.name)
        if is_asked:
            plan.notes += notes
            plan.failures += [failure for failure in failures if failure not in plan.failures]
        for sidecar in sidecars:
            file = target.path.parent / sidecar.new_name
            is_ours = _is_among(file, sealed)
            if not (is_asked or is_ours):
                continue
            target.sidecars[file] = sidecar
            is_timed = suffix(sidecar.name) in TIMED_SUFFIXES
            if file.stat() and holds(file, sidecar.retimed(retime() if is_timed else float)):
                target.in_place.add(file)
            else:
                rule.check_sidecar(file, folder / sidecar.name, is_ours=is_ours)
    for file in _left_behind(source, target):
        if _is_among(file, sealed) and not rule.is_allowed:
            raise UsageError(
                f"{file} would fall out of step, as what it was made from cannot be read any more;"
                f" move it away, or {rule.wording.switch_on('overwrite')} to leave it as it is"
            )
        plan.notes.append(f"{file} was left as it is, and may no longer fit")


def _is_among(file: StoragePath, digests: frozenset[str]) -> bool:
    there = file.stat() if digests else None
    return bool(there and there.size <= 2 * MOST_BYTES and content_digest(file.read()) in digests)


def _left_behind(source: Source, target: Target) -> list[StoragePath]:
    """The timed files beside an output that is replaced, which are not redone with it."""
    stem, folder = without_suffix(target.path.name), target.path.parent
    if source.path and source.path.parent == folder and source.path.name.startswith(f"{stem}."):
        return []  # they are the source's own
    names = [entry.name for entry in folder.files()] if target.path.stat() else []
    timed = (
        name for name in names if name.startswith(f"{stem}.") and suffix(name) in TIMED_SUFFIXES
    )
    return [folder / name for name in timed if folder / name not in target.sidecars]


class Published(NamedTuple):
    kind: Literal["time map", "output", "sidecar"]
    path: StoragePath
    has_replaced: bool
    result: Stretched  # the output that it is, or goes with


@contextmanager
def stretched(
    plan: FilePlan, model: StretchModel, report: Callable[[float], None] = lambda _: None
) -> Iterator[list[Stretched]]:
    """The outputs, sealed, in a hidden folder that goes when the block ends."""
    source = plan.source
    near = plan.targets[0].place.staging_folder() if plan.targets else None
    with scratch_folder(near) as folder:
        results = write_outputs(
            model, source.local(), source.name, plan.outputs, folder, report=report
        )
        for number, result in enumerate(results):
            sidecars = plan.targets[number].sidecars.values() if plan.targets else ()
            digests = [content_digest(sidecar.retimed(result.retime)) for sidecar in sidecars]
            seal_output(result.file, source.digest, digests)
        yield results


def publish(plan: FilePlan, results: Sequence[Stretched]) -> Iterator[Published]:
    """Yields each file once it is in place, so that a failure hides none that was replaced."""
    if file := plan.map_file:
        first, was_there = results[0], file.exists()
        text = time_map_text(first.time_map, first.source_seconds, blank_seal(plan.source.digest))
        (draft := first.file.with_name("time map")).write_bytes(text.encode())
        close_seal(draft)
        file.followed().write(draft.read_bytes())
        yield Published("time map", file, was_there, first)
    for target, result in zip(plan.targets, results, strict=False):
        was_there = target.path.exists()
        target.place.publish(result.file)
        yield Published("output", target.path, was_there, result)
        for file, sidecar in target.sidecars.items():
            content, was_there = sidecar.retimed(result.retime), file.exists()
            if not holds(file, content):
                file.write(content)
                yield Published("sidecar", file, was_there, result)
