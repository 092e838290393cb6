"""Local outputs that appear whole or not at all."""

import errno
import os
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL_PREFIX = ".tsmnet-partial-"
PATIENCE_SECONDS = 2  # with a file that is open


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
    from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_exponential

    try:
        Retrying(
            retry=retry_if_exception_type(PermissionError),
            wait=wait_exponential(0.01, max=1),
            stop=stop_after_delay(PATIENCE_SECONDS),
            reraise=True,
        )(os.replace, new, target)
    except PermissionError:
        cause = "it is open in another program, or read-only"
        raise PermissionError(errno.EACCES, cause, str(target)) from None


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
