"""A path on a mounted file system."""

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from stat import S_ISREG
from typing import BinaryIO, Self

from tsmnet.errors import UsageError
from tsmnet.paths.aliases import NameKey, Subtree, is_one_file, name_key
from tsmnet.paths.base import (
    BROKEN_LINK,
    STATE_FOLDER,
    Entry,
    RefusedError,
    StorageError,
    StoragePath,
)
from tsmnet.utils.atomic import atomic_path, replace_file

REFUSALS = (errno.EACCES, errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG)
SYSTEM_FOLDERS = ("lost+found", "System Volume Information", "$RECYCLE.BIN")  # not to be listed


class LocalPath(StoragePath):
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

    def is_same_file(self, other: StoragePath) -> bool:
        return isinstance(other, LocalPath) and is_one_file(self.path, other.path)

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
        return _entry_of(self.name, status) if S_ISREG(status.st_mode) else None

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
            return _entry_of(self.name, os.stat(self.url))

    def staging_folder(self) -> Path:
        nearest = next(folder for folder in self.path.parents if folder.exists())
        if not os.access(nearest, os.W_OK):
            raise UsageError(f"cannot write {self}: no permission to write in {nearest}")
        return nearest

    def below(self, folder: StoragePath) -> str | None:
        if not isinstance(folder, LocalPath):
            return None
        tree = Subtree(folder.path)
        return tree.place(self.url) if self.stat() else tree.folder_place(self.url)

    def name_key(self) -> NameKey:
        return name_key(self.path)

    def walk(self, *, hidden: bool = False, state: bool = False) -> Iterator[Entry]:
        def is_wanted(name: str) -> bool:
            return hidden or not name.startswith(".") or (state and name == STATE_FOLDER)

        if self.is_folder():
            with self._explained("list"):
                yield from _walk(self.url, "", is_wanted, frozenset())

    def create(self, content: bytes) -> bool:
        with self._explained("write"):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with open(self.url, "xb") as file:
                    file.write(content)
            except FileExistsError:
                return False
        return True

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        with self._explained("write"):
            self.path.mkdir(parents=True, exist_ok=True)
            folder = tempfile.mkdtemp(dir=self.url)
        try:
            yield Path(folder)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def move_to(self, target: Self) -> None:
        target.publish(self.path)

    def delete(self, names: Iterable[str]) -> None:
        with self._explained("delete in"):
            for name in names:
                (self.path / name).unlink(missing_ok=True)

    def clear(self) -> None:
        shutil.rmtree(self.url, ignore_errors=True)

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


def _entry_of(name: str, status: os.stat_result) -> Entry:
    inode_stamp = ((status.st_ino << 32) + status.st_ctime_ns) % (2**63 - 1)
    return Entry(name, status.st_size, f"{status.st_size}-{status.st_mtime_ns}", inode_stamp)


def _walk(
    folder: str, prefix: str, is_wanted: Callable[[str], bool], above: frozenset[str]
) -> Iterator[Entry]:
    real = os.path.realpath(folder)
    if real in above:  # a link back to a parent
        return
    try:
        names = sorted(os.listdir(folder))
    except FileNotFoundError:  # such as the scratch folder of a job that runs there
        return
    for name in names:
        if not is_wanted(name) or name in SYSTEM_FOLDERS:
            continue
        path = f"{folder}/{name}"
        try:
            status = os.stat(path)
        except OSError:
            if os.path.islink(path):  # listed, so that the broken link is reported and not lost
                yield Entry(prefix + name, 0, BROKEN_LINK)
            continue
        if S_ISREG(status.st_mode):
            yield _entry_of(prefix + name, status)
        elif os.path.isdir(path):
            yield from _walk(path, f"{prefix}{name}/", is_wanted, above | {real})
