"""Stretches one file in this process, without Ray."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from pipelines.catalog.naming import output_name, speed_label
from pipelines.console import duration, note, progress, say
from pipelines.model_source import is_remote, resolve_model
from pipelines.storage import LocalPlace, Place, output_place
from tsmnet.audio.formats import BY_SUFFIX, format_named_by
from tsmnet.audio.names import OTHER_SUFFIXES, is_named_as_audio, suffix, without_suffix
from tsmnet.change import Change
from tsmnet.errors import UsageError
from tsmnet.files import PARTIAL_PREFIX
from tsmnet.models.loading import load_model
from tsmnet.stretch_file import Wish, stretch_file, was_written_by_us

PIPE = "-"


def stretch_one(
    source: Place | None,
    destination: str,
    changes: Sequence[Change],
    model: str | None,
    format: str | None,
    overwrite: bool,
    dry_run: bool,
) -> None:
    """A source of None is standard input."""
    name = str(source) if source else "standard input"
    targets = [] if destination == PIPE else _targets(source, destination, changes, format)
    if not targets and (len(changes) > 1 or sys.stdout.isatty()):
        raise UsageError("standard output takes one speed, and must be a pipe or a file")
    for target in targets:
        _check_writable(target, source, overwrite)
    if dry_run:
        for target in targets or ["standard output"]:  # type: ignore[list-item]
            say(f"would write {target} from {name}")
        return
    format = format or (format_named_by(targets[0].name) if targets else None)
    stretcher = resolve_model(model).load() if is_remote(model) else load_model(model)
    wishes = [Wish(change, format) for change in changes]
    with _as_file(source) as path, _scratch(targets) as folder:
        with progress("Stretching", 1) as report:
            results = stretch_file(
                stretcher, path, name, wishes, folder, lambda done: report(done, f"{done:.0%}")
            )
        for text in dict.fromkeys(text for result in results for text in result.notes):
            note(f"note: {text}")
        if not targets:
            with results[0].file.open("rb") as file:
                shutil.copyfileobj(file, sys.stdout.buffer)
        for target, result in zip(targets, results, strict=False):
            target.publish(result.file)
            say(f"Wrote {target} ({duration(result.source_seconds)} -> {duration(result.seconds)})")


def _targets(
    source: Place | None, destination: str, changes: Sequence[Change], format: str | None
) -> list[Place]:
    target = output_place(destination)
    if destination.endswith("/") or target.is_folder():
        if source is None:
            raise UsageError(f"{destination} is a folder; name the file to write")
        target /= output_name(source.name, format)
    ending = suffix(target.name)
    if not format and ending not in BY_SUFFIX:
        if is_named_as_audio(target.name) or ending in OTHER_SUFFIXES:
            raise UsageError(f"{target}: cannot write {ending}; use one of {' '.join(BY_SUFFIX)}")
        ending = ""
    if len(changes) == 1:
        return [target]
    stem = without_suffix(target.name) if ending else target.name
    return [target.parent / f"{stem}_{speed_label(c)}{target.name[len(stem) :]}" for c in changes]


def _check_writable(target: Place, source: Place | None, overwrite: bool) -> None:
    if isinstance(target, LocalPlace) and target.path.exists() and not target.stat():
        raise UsageError(f"{target} is not a regular file; to write to a pipe, use - as DEST")
    if not target.stat():
        return
    is_local = isinstance(target, LocalPlace) and isinstance(source, LocalPlace)
    if target == source or (is_local and os.path.samefile(target.url, str(source))):
        raise UsageError(f"{target} is the source itself, which is never overwritten")
    if not overwrite:
        with target.local_copy() as path:
            if not was_written_by_us(path):
                raise UsageError(f"{target} exists and tsmnet did not write it; add --overwrite")


@contextmanager
def _as_file(source: Place | None) -> Iterator[Path]:
    if source:
        with source.local_copy() as path:
            yield path
        return
    if sys.stdin.isatty():
        raise UsageError("SOURCE is -, but nothing is piped in")
    with tempfile.NamedTemporaryFile(prefix="tsmnet-") as copy:  # MP4 and tags need seeking
        shutil.copyfileobj(sys.stdin.buffer, copy)
        copy.flush()
        yield Path(copy.name)


@contextmanager
def _scratch(targets: Sequence[Place]) -> Iterator[Path]:
    """On the outputs' own disk if they are local, and hidden."""
    near = None
    if targets and isinstance(targets[0], LocalPlace):
        near = next(folder for folder in targets[0].path.parents if folder.exists())
        if not os.access(near, os.W_OK):
            raise UsageError(f"cannot write {targets[0]}: no permission to write in {near}")
    with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=near) as folder:
        yield Path(folder)
