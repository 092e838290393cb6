"""Folders for unfinished work. Those of killed processes go when the next one is made."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from tsmnet.utils.atomic import PARTIAL_PREFIX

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
