"""Where compiled loops are kept: in a folder that is named by a digest of the engine's sources.

numba looks only at a loop's own file, and would miss a change to a helper or a constant in another.
"""

import hashlib
import io
import os
import pickletools
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import numba

PACKAGE = Path(__file__).parents[2]
ENGINE = ("dsp", "models/hybrid")  # all that a loop can take code or constants from
ENTRIES = "*.nb[ic]"


@cache
def cache_folder(mode: str) -> Path | None:
    """Without damaged entries, which are then compiled again. None if nowhere can be written."""
    sources = sorted(file for folder in ENGINE for file in (PACKAGE / folder).rglob("*.py"))
    digest = _digest(b"\0".join(file.read_bytes() for file in sources))
    with suppress(OSError):
        for home in _homes():
            with suppress(OSError):
                # Installs that share a home do not clear each other's loops.
                return _prepared(home / f"tsmnet-{_digest(bytes(PACKAGE))}", digest) / mode
    return None


def _homes() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR).absolute()
    yield PACKAGE / "__pycache__"
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "numba")
    if sys.platform != "win32":  # where a folder's mode says nothing of who can write there
        yield _private_folder()


def _private_folder() -> Path:
    """The cache holds code that will be run, so nobody else may be able to write there."""
    folder = Path(tempfile.gettempdir(), f"tsmnet-numba-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return folder


def _prepared(install: Path, digest: str) -> Path:
    folder = install / digest
    if not folder.is_dir():
        folder.mkdir(parents=True, exist_ok=True)
        for stale in set(install.iterdir()) - {folder}:
            shutil.rmtree(stale, ignore_errors=True)
        for entry in PACKAGE.glob(f"**/__pycache__/{ENTRIES}"):  # pip leaves an earlier release's
            with suppress(OSError):
                entry.unlink()
    tempfile.TemporaryFile(dir=folder).close()
    for entry in folder.rglob(ENTRIES):
        with suppress(FileNotFoundError):
            if not _is_whole(entry.read_bytes()):
                entry.unlink()
    return folder


def _is_whole(content: bytes) -> bool:
    """An entry is one pickle or two. They are only parsed."""
    file = io.BytesIO(content)
    try:
        while list(pickletools.genops(file)) and file.tell() < len(content):
            pass
    except (ValueError, MemoryError, OverflowError):
        return False
    return len(content) > 100  # an index that lost all but its first pickle is shorter


def _digest(content: bytes) -> str:
    return hashlib.blake2b(content, digest_size=5).hexdigest()
