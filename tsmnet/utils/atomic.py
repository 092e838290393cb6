"""Local outputs that appear whole or not at all, and the folders of their unfinished work."""

import errno
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PARTIAL_PREFIX = ".tsmnet-partial-"
PATIENCE_SECONDS = 2  # with a file that is open
CANNOT_SYNC = errno.EINVAL, errno.ENOTSUP, errno.ENOSYS  # as some mounted drives answer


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
        _replace(new, target)
        return
    from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_exponential

    try:
        Retrying(
            retry=retry_if_exception_type(PermissionError),
            wait=wait_exponential(0.01, max=1),
            stop=stop_after_delay(PATIENCE_SECONDS),
            reraise=True,
        )(_replace, new, target)
    except PermissionError:
        cause = "it is open in another program, or read-only"
        raise PermissionError(errno.EACCES, cause, str(target)) from None


def _replace(new: Path, target: Path) -> None:
    """A rename can reach the disk before the content does, and a power cut would leave a stump."""
    for file in new.iterdir() if new.is_dir() else [new]:
        with file.open("r+b" if sys.platform == "win32" else "rb") as opened:
            try:
                os.fsync(opened.fileno())
            except OSError as error:
                if error.errno not in CANNOT_SYNC:
                    raise
    if sys.platform != "win32":
        _take_over_access(new, target)
    os.replace(new, target)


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


if sys.platform != "win32":
    import fcntl

LOCK, WORK = "lock", "work"


@contextmanager
def scratch_folder(near: Path | None = None) -> Iterator[Path]:
    """Hidden inside `near`, or else inside the system's temporary folder."""
    folder = _new_folder(near or Path(tempfile.gettempdir()))
    try:
        with _locked(folder):
            (folder / WORK).mkdir()
            try:
                for other in folder.parent.glob("*") if _is_shared(folder.parent) else ():
                    if other != folder and _is_abandoned(other):
                        _remove(other)
                yield folder / WORK
            finally:
                shutil.rmtree(folder / WORK, ignore_errors=True)
    finally:
        _remove(folder)
        if _is_shared(folder.parent):
            with suppress(OSError):  # another process works there
                folder.parent.rmdir()


def _new_folder(near: Path) -> Path:
    """Inside one that a user's processes share, so that none need list a million outputs."""
    shared = near / _shared_name()
    while True:
        shared.mkdir(0o700, exist_ok=True)
        with suppress(FileNotFoundError):  # another process has just removed it
            # In a folder that all may write, someone else could have made it, to swap our files.
            if sys.platform != "win32" and shared.lstat().st_uid != os.getuid():
                with suppress(OSError):  # some network drives give every file one owner
                    shared.rmdir()
                return Path(tempfile.mkdtemp(prefix=PARTIAL_PREFIX, dir=near))
            return Path(tempfile.mkdtemp(dir=shared))


def _shared_name() -> str:
    return PARTIAL_PREFIX + ("files" if sys.platform == "win32" else str(os.getuid()))


def _is_shared(folder: Path) -> bool:
    return folder.name == _shared_name()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system ends the lock with its process, however that dies."""
    # Under its final name only once it is held. On Windows, being open is the lock.
    first = folder / (LOCK if sys.platform == "win32" else "locking")
    with first.open("wb") as file:
        if sys.platform != "win32" and _takes_lock(file):
            first.rename(folder / LOCK)
        yield


def _is_abandoned(folder: Path) -> bool:
    with suppress(OSError):
        if sys.platform == "win32":
            (folder / LOCK).unlink()
            return True
        with (folder / LOCK).open("r+b") as file:
            return _takes_lock(file)
    return False


def _takes_lock(file: BinaryIO) -> bool:
    with suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _remove(folder: Path) -> None:
    """The lock goes last, so that a removal that is cut short is taken up again."""
    shutil.rmtree(folder / WORK, ignore_errors=True)
    shutil.rmtree(folder, ignore_errors=True)
