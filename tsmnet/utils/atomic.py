"""Local outputs that appear whole or not at all."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_PREFIX = ".tsmnet-partial-"


def partial_name(target: Path) -> Path:
    """A hidden sibling of `target`: on the same file system, so that renaming it is atomic."""
    return target.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:12]}")


@contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """A path at which to make a file or a folder; it replaces `target` if the block succeeds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_name(target)
    try:
        yield partial
        if partial.is_dir() and target.is_dir():
            _replace_folder(partial, target)
        else:
            os.replace(partial, target)
    finally:
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)


def _replace_folder(new: Path, target: Path) -> None:
    old = partial_name(target)
    target.rename(old)
    new.rename(target)
    shutil.rmtree(old)
