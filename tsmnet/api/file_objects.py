"""Files in memory. They go through a temporary file, because MP4 and tags need seeking."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal

from tsmnet.errors import UsageError, WrongTypeError
from tsmnet.paths.local import LocalPath
from tsmnet.stretch.files.source import Source, copied_in


def file_object(given: Any, use: Literal["read", "write"]) -> IO[bytes] | None:
    """None if it is something else, such as a path."""
    if isinstance(given, os.PathLike) or not hasattr(given, use):
        return None
    what = "source" if use == "read" else "dest"
    if isinstance(given, io.TextIOBase):
        raise WrongTypeError(f"{what} must be opened in binary mode")
    is_able = getattr(given, "readable" if use == "read" else "writable", lambda: True)
    if getattr(given, "closed", False) or not is_able():
        raise UsageError(f"{what} is closed, or not open to {use}")
    found: IO[bytes] = given
    return found


def name_of(file: IO[bytes]) -> str:
    """Empty if it has none."""
    name = getattr(file, "name", None)
    return name if isinstance(name, str) else ""


@contextmanager
def as_source(file: IO[bytes]) -> Iterator[Source]:
    name = name_of(file)
    on_disk = LocalPath.of(Path(name).absolute()) if os.path.isfile(name) else None
    with copied_in(file) as path:
        yield Source(name or "the source", on_disk, lambda: path, file)
