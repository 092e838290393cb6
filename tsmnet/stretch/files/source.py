"""The one source of a stretch: a path, or a stream that is copied to a file."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import IO

from tsmnet.audio.seal import file_digest
from tsmnet.errors import UsageError
from tsmnet.paths.base import StoragePath
from tsmnet.paths.local import LocalPath
from tsmnet.utils.atomic import scratch_folder
from tsmnet.utils.streams import copy_stream


@dataclass
class Source:
    name: str  # for messages
    path: StoragePath | None  # None for a pipe
    local: Callable[[], Path]  # fetches it at the first call, so that a dry run need not
    stream: IO[bytes] | None = None  # that it is read from

    @cached_property
    def digest(self) -> str:
        return file_digest(self.local())

    def lies_at(self, target: StoragePath) -> bool:
        if self.path and target.is_same_file(self.path):
            return True
        return _identity(target) is not None and _identity(target) == _identity(self.stream)

    def refuse_as_output(self, stream: IO[bytes]) -> None:
        own = {_identity(self.path), _identity(self.stream)} - {None}
        if stream is self.stream or _identity(stream) in own:
            raise UsageError("the output is the source itself, which is never overwritten")


@contextmanager
def copied_in(stream: IO[bytes]) -> Iterator[Path]:
    """As a file, because MP4 and tags need seeking."""
    with scratch_folder() as folder:
        with (path := folder / "source").open("wb") as copy:
            copy_stream(stream, copy)
        yield path


def _identity(file: StoragePath | IO[bytes] | None) -> tuple[int, int] | None:
    """Of a regular file on this machine, by whatever name or handle."""
    with suppress(OSError, AttributeError, ValueError):
        status = os.stat(file.url) if isinstance(file, LocalPath) else os.fstat(file.fileno())  # type: ignore[union-attr]
        if stat.S_ISREG(status.st_mode) and status.st_ino:
            return status.st_dev, status.st_ino
    return None
