"""Local outputs that appear whole or not at all."""

import errno
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL_PREFIX = ".tsmnet-partial-"
PAUSES_FOR_AN_OPEN_FILE = (0.01, 0.05, 0.2, 0.5, 1, 1)  # seconds


def partial_name(target: Path) -> Path:
    """A hidden sibling of `target`: on the same file system, so that renaming it is atomic."""
    return target.with_name(f"{PARTIAL_PREFIX}{uuid.uuid4().hex[:12]}")


@contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """Where to make a file, or a new folder; it becomes `target` if the block succeeds."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_name(target)
    try:
        yield partial
        replace_file(partial, target)
    finally:
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)


def replace_file(new: Path, target: Path) -> None:
    """Windows refuses while either is open, as a virus scanner keeps each new file for a moment."""
    if sys.platform != "win32":
        _take_over_access(new, target)
        os.replace(new, target)
        return
    for pause in PAUSES_FOR_AN_OPEN_FILE:
        try:
            os.replace(new, target)
            return
        except PermissionError:
            time.sleep(pause)
    cause = "it is open in another program, or read-only"
    raise PermissionError(errno.EACCES, cause, str(target))


def _take_over_access(new: Path, target: Path) -> None:
    """Who may read a file stays as it was: its mode, its access list, and if allowed its owners."""
    if not (target.is_file() and new.is_file()):
        return
    old, made = target.stat(), new.stat()
    for owner in (old.st_uid, -1) if (old.st_uid, old.st_gid) != (made.st_uid, made.st_gid) else ():
        with suppress(OSError):
            os.chown(new, owner, old.st_gid)
    with suppress(OSError):  # a disk that has no modes
        shutil.copystat(target, new)
    with suppress(OSError):
        os.utime(new, ns=(made.st_atime_ns, made.st_mtime_ns))
