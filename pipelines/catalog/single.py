"""Stretches one file in this process, without Ray."""

import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

from pipelines.catalog.compiling import noting_compilation
from pipelines.console import duration, note, progress, say
from pipelines.environment import Device, is_submitted_job
from pipelines.storage import LocalPath, StoragePath, output_path
from pipelines.tracking.model_source import device_for, is_for_library, resolve_model
from tsmnet.audio.names import without_suffix
from tsmnet.audio.write.formats import format_named_by
from tsmnet.errors import UsageError
from tsmnet.models.base import StretchModel
from tsmnet.models.loading import load_model
from tsmnet.stretch.file import OutputSpec, Stretched, file_retime, was_written_by_us
from tsmnet.stretch.naming import muxer_for, output_name, speed_label, writable_suffix
from tsmnet.stretch.sidecars import Sidecar, read_sidecars
from tsmnet.stretch.spec import StretchSpec
from tsmnet.stretch.time_map_file import is_our_time_map, write_time_map
from tsmnet.stretch.video import write_outputs
from tsmnet.utils.atomic import PARTIAL_PREFIX

PIPE = "-"


def stretch_one(
    source: StoragePath | None,
    destination: str,
    specs: Sequence[StretchSpec],
    *,
    model: str | None,
    device: Device,
    format: str | None,
    overwrite: bool,
    dry_run: bool,
    map_file: StoragePath | None = None,
    video: bool = False,
    sidecars: bool = False,
) -> None:
    """A source of None is standard input."""
    name = str(source) if source else "standard input"
    targets = (
        [] if destination == PIPE else _targets(source, destination, specs, format, video=video)
    )
    if not targets and (len(specs) > 1 or sys.stdout.isatty()):
        raise UsageError("standard output takes one speed, and must be a pipe or a file")
    for target in targets:
        _check_writable(target, source, was_written_by_us, overwrite=overwrite)
    if map_file and any(map(map_file.is_same_file, targets)):
        raise UsageError("--save-time-map names the output itself")
    if map_file:
        _check_writable(map_file, source, is_our_time_map, overwrite=overwrite)
    with ExitStack() as stack:
        local = cache(lambda: stack.enter_context(_as_file(source)))  # fetched once, if at all
        beside = [
            _sidecars(source, local, target, spec, overwrite=overwrite)
            if source and sidecars
            else []
            for target, spec in zip(targets, specs, strict=False)
        ]
        if dry_run:
            for target, own in zip(targets, beside, strict=True):
                for file in (target.parent / sidecar.new_name for sidecar in own):
                    say(f"would write {file}{_replacing(file)}")
            for target in targets:
                say(f"would write {target} from {name}{_replacing(target)}")
            if not targets:
                say(f"would write standard output from {name}")
            if map_file:
                say(f"would write the time map to {map_file}")
            return
        format = format or (format_named_by(targets[0].name) if targets else None)
        muxer = muxer_for(targets[0].name, video=video) if targets else None
        stretcher = loaded_model(model, device)
        path, folder = local(), stack.enter_context(_scratch(targets))
        with progress("Stretching", 1) as report, noting_compilation():
            results = write_outputs(
                stretcher,
                path,
                name,
                [OutputSpec(spec, format, muxer) for spec in specs],
                folder,
                report=lambda done: report(done, f"{done:.0%}"),
            )
        for text in dict.fromkeys(text for result in results for text in result.notes):
            note(f"note: {text}")
        if map_file:
            _save_time_map(results[0], map_file, folder)
        if not targets:
            with results[0].file.open("rb") as written:
                shutil.copyfileobj(written, sys.stdout.buffer)
        for target, result, own in zip(targets, results, beside, strict=False):
            _publish(result, target, own, is_dest=target == output_path(destination))


def _publish(
    result: Stretched, target: StoragePath, sidecars: Sequence[Sidecar], *, is_dest: bool
) -> None:
    replacing = _replacing(target)
    # A link that DEST names is written through, as a copy would be.
    (target.followed() if is_dest else target).publish(result.file)
    lengths = f"{duration(result.source_seconds)} -> {duration(result.seconds)}"
    say(f"Wrote {target} ({lengths}){replacing}")
    for sidecar in sidecars:
        file, content = target.parent / sidecar.new_name, sidecar.retimed(result.retime)
        if not _holds(file, content):
            replacing = _replacing(file)
            file.write(content)
            say(f"Wrote {file}{replacing}")


def _replacing(file: StoragePath) -> str:
    return ", replacing the file there" if file.stat() else ""


def _holds(file: StoragePath, content: bytes) -> bool:
    there = file.stat()
    return there is not None and there.size == len(content) and file.read() == content


def _sidecars(
    source: StoragePath,
    local: Callable[[], Path],
    target: StoragePath,
    spec: StretchSpec,
    *,
    overwrite: bool,
) -> list[Sidecar]:
    """Those that are not there yet as they should be. They bear no mark of who wrote them."""
    folder = source.parent
    sizes = {entry.name: entry.size for entry in folder.files()}
    sidecars, notes = read_sidecars(
        str(folder), sizes, lambda name: (folder / name).read(), source.name, target.name
    )
    for text in notes:
        note(f"note: {text}")
    retime = cache(lambda: file_retime(local(), str(source), spec))
    wanted = []
    for sidecar in sidecars:
        new = target.parent / sidecar.new_name
        if not new.stat() or not _holds(new, sidecar.retimed(lambda at: retime()(at))):
            _check_writable(new, folder / sidecar.name, lambda _: False, overwrite=overwrite)
            wanted.append(sidecar)
    return wanted


def _save_time_map(result: Stretched, map_file: StoragePath, scratch: Path) -> None:
    write_time_map(result.time_map, result.source_seconds, scratch / "map.csv")
    replacing = _replacing(map_file)
    map_file.followed().write((scratch / "map.csv").read_bytes())
    note(f"Wrote the time map to {map_file}{replacing}")


def loaded_model(name: str | None, device: Device) -> StretchModel:
    model = load_model(name, "cpu") if is_for_library(name) else resolve_model(name).load("cpu")
    device = device_for([model], device)
    # A submitted job has reserved no GPU, whichever it can see.
    if device == "cpu" or (device == "auto" and is_submitted_job()):
        return model
    from tsmnet.models.devices import choose_device

    with warnings.catch_warnings(record=True) as caught:
        chosen = choose_device("cuda" if device == "gpu" else None)
    for warning in caught:
        note(f"warning: {warning.message}")
    return model if chosen.type == "cpu" else type(model)(model.config, model.weights, str(chosen))


def _targets(
    source: StoragePath | None,
    destination: str,
    specs: Sequence[StretchSpec],
    format: str | None,
    *,
    video: bool,
) -> list[StoragePath]:
    target = output_path(destination)
    if destination.endswith(("/", os.sep)) or target.is_folder():
        if source is None:
            raise UsageError(f"{destination} is a folder; name the file to write")
        target /= output_name(source.name, format, video=video)
    ending = writable_suffix(target.url, format, video=video)
    if len(specs) == 1:
        return [target]
    stem = without_suffix(target.name) if ending else target.name
    return [target.parent / f"{stem}_{speed_label(c)}{target.name[len(stem) :]}" for c in specs]


def _check_writable(
    target: StoragePath,
    source: StoragePath | None,
    is_ours: Callable[[Path], bool],
    *,
    overwrite: bool,
) -> None:
    if isinstance(target, LocalPath) and target.path.exists() and not target.stat():
        raise UsageError(f"{target} is not a regular file; to write to a pipe, use - as DEST")
    if not target.stat():
        return
    if source and target.is_same_file(source):
        raise UsageError(f"{target} is the source itself, which is never overwritten")
    if not overwrite:
        with target.local_copy() as path:
            if not is_ours(path):
                raise UsageError(f"{target} exists and tsmnet did not write it; add --overwrite")


@contextmanager
def _as_file(source: StoragePath | None) -> Iterator[Path]:
    if source:
        with source.local_copy() as path:
            yield path
        return
    if sys.stdin.isatty():
        raise UsageError("SOURCE is -, but nothing is piped in")
    with tempfile.TemporaryDirectory(prefix="tsmnet-") as folder:  # MP4 and tags need seeking
        with Path(folder, "piped").open("wb") as copy:
            shutil.copyfileobj(sys.stdin.buffer, copy)
        yield Path(folder, "piped")


@contextmanager
def _scratch(targets: Sequence[StoragePath]) -> Iterator[Path]:
    """On the outputs' own disk if they are local, and hidden."""
    near = None
    if targets and isinstance(targets[0], LocalPath):
        near = next(folder for folder in targets[0].path.parents if folder.exists())
        if not os.access(near, os.W_OK):
            raise UsageError(f"cannot write {targets[0]}: no permission to write in {near}")
    with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=near) as folder:
        yield Path(folder)
