"""What stretching one file needs of a path. Local paths and S3's both have it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

from tsmnet.errors import TsmnetError


class StorageError(TsmnetError):
    """The storage failed, which is no fault of the item being worked on."""


class RefusedError(StorageError):
    """The storage works, but not for this one name: no permission, archived, or a folder there."""


class Entry(NamedTuple):
    name: str  # below the folder that was listed, with forward slashes
    size: int
    stamp: str  # of its size and time, or on S3 of its content
    # A local file's changes with any write, copy or rename, even one that keeps the time.
    inode_stamp: int = 0


@dataclass(frozen=True)
class FilePath(ABC):
    """Names are literal: nothing expands braces or wildcards. A write is whole or absent.

    A missing file raises FileNotFoundError; other failures raise StorageError.
    """

    url: str

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> Self:
        return replace(self, url=f"{self.url.rstrip('/')}/{name}") if name else self

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @property
    def parent(self) -> Self:
        return replace(self, url=self.url.rpartition("/")[0] or "/")

    def followed(self) -> Self:
        """The file that this is a link to; or else this one."""
        return self

    def is_same_file(self, other: "FilePath") -> bool:
        return self == other

    def exists(self) -> bool:
        """Unlike `stat`, also for what is no regular file, such as a device."""
        return self.stat() is not None

    @abstractmethod
    def check(self) -> None:
        """Fail within seconds if the storage itself cannot be used."""

    @abstractmethod
    def stat(self) -> Entry | None:
        """None unless this is a file."""

    @abstractmethod
    def is_folder(self) -> bool: ...

    @abstractmethod
    def files(self) -> Iterator[Entry]:
        """Those in this folder itself."""

    @abstractmethod
    def read(self, start: int = 0, stop: int | None = None) -> bytes: ...

    @abstractmethod
    def open(self) -> BinaryIO:
        """A seekable stream for reading."""

    @abstractmethod
    def local_copy(self) -> AbstractContextManager[Path]:
        """The file on this machine, so that a decoder never meets a network error."""

    @abstractmethod
    def write(self, content: bytes) -> None: ...

    @abstractmethod
    def publish(self, file: Path) -> Entry:
        """Move a finished local file here."""

    def staging_folder(self) -> Path | None:
        """An existing folder from which `publish` is only a rename, if there is one."""
        return None
