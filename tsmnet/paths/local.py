"""A path on a mounted file system."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from stat import S_ISREG
from typing import BinaryIO, Self

from tsmnet.errors import UsageError
from tsmnet.paths.base import Entry, FilePath, RefusedError, StorageError
from tsmnet.paths.spelling import is_one_file
from tsmnet.utils.atomic import atomic_path, replace_file

REFUSALS = (errno.EACCES, errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG)


class LocalFile(FilePath):
    """Its `url` has forward slashes on Windows too."""

    @classmethod
    def of(cls, path: str | Path) -> Self:
        return cls(Path(path).as_posix())

    @property
    def parent(self) -> Self:
        return self.of(self.path.parent)  # `C:` without its slash would be the current folder

    @property
    def path(self) -> Path:
        return Path(self.url)

    def followed(self) -> Self:
        return self.of(os.path.realpath(self.url))

    def is_same_file(self, other: FilePath) -> bool:
        return isinstance(other, LocalFile) and is_one_file(self.path, other.path)

    def check(self) -> None:
        nearest = next(filter(Path.exists, self.path.parents or [self.path]), None)
        if nearest is None:
            raise StorageError(f"{self}: there is no drive {self.path.anchor}")
        if not nearest.is_dir():
            raise StorageError(f"{self}: {nearest} is a file, not a folder")

    def stat(self) -> Entry | None:
        try:
            status = os.stat(self.url)
        except (OSError, ValueError):
            return None
        return entry_of(self.name, status) if S_ISREG(status.st_mode) else None

    def exists(self) -> bool:
        return os.path.exists(self.url)

    def is_folder(self) -> bool:
        return os.path.isdir(self.url)

    def files(self) -> Iterator[Entry]:
        with self._explained("list"):
            names = sorted(os.listdir(self.url))
        return (entry._replace(name=name) for name in names if (entry := (self / name).stat()))

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        with self._explained("read"), open(self.url, "rb") as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)

    def open(self) -> BinaryIO:
        with self._explained("read"):
            return open(self.url, "rb")

    @contextmanager
    def local_copy(self) -> Iterator[Path]:
        yield self.path

    def write(self, content: bytes) -> None:
        with self._explained("write"), atomic_path(self.path) as partial:
            partial.write_bytes(content)

    def publish(self, file: Path) -> Entry:
        with self._explained("write"):
            os.makedirs(os.path.dirname(self.url), exist_ok=True)
            try:
                replace_file(file, self.path)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                with atomic_path(self.path) as partial:
                    shutil.copyfile(file, partial)
                file.unlink()
            return entry_of(self.name, os.stat(self.url))

    def staging_folder(self) -> Path:
        nearest = next(folder for folder in self.path.parents if folder.exists())
        if not os.access(nearest, os.W_OK):
            raise UsageError(f"cannot write {self}: no permission to write in {nearest}")
        return nearest

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if action == "read" and error.errno in (errno.ENOENT, errno.ENOTDIR):
                raise FileNotFoundError(errno.ENOENT, "no such file", self.url) from None
            name = error.filename if action == "list" else self
            kind = RefusedError if error.errno in REFUSALS else StorageError
            raise kind(f"cannot {action} {name}: {error.strerror or error}") from None


def entry_of(name: str, status: os.stat_result) -> Entry:
    inode_stamp = ((status.st_ino << 32) + status.st_ctime_ns) % (2**63 - 1)
    return Entry(name, status.st_size, f"{status.st_size}-{status.st_mtime_ns}", inode_stamp)
