"""A file or a folder, wherever it is stored. Local paths and S3's both have this interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

from tsmnet.errors import TsmnetError
from tsmnet.paths.aliases import NameKey

STATE_FOLDER = ".tsmnet"  # in a destination: the ledger, the lease and unfinished work
BROKEN_LINK = "broken link"  # the stamp of one


class StorageError(TsmnetError):
    """The storage failed, which is no fault of the item being worked on."""


class RefusedError(StorageError):
    """The storage works, but not for this one name: no permission, archived, or a folder there."""


class OutageError(StorageError):
    """The storage does not answer, and may again later."""


class Entry(NamedTuple):
    name: str  # below the folder that was listed, with forward slashes
    size: int
    stamp: str  # of its size and time, or on S3 of its content
    # A local file's changes with any write, copy or rename, even one that keeps the time.
    inode_stamp: int = 0


@dataclass(frozen=True)
class StoragePath(ABC):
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

    def is_same_file(self, other: "StoragePath") -> bool:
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

    def glancing(self) -> Callable[[], BinaryIO]:
        """`open` for a look at its headers and tags, as often as that takes."""
        return self.open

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

    def below(self, folder: "StoragePath") -> str | None:
        """The path from `folder` to here: empty if they are the same, None if this is outside."""
        prefix = folder.url.rstrip("/") + "/"
        return (self.url + "/")[len(prefix) : -1] if (self.url + "/").startswith(prefix) else None

    def sibling(self, name: str) -> Self:
        """What a file that names another means by it. A linked file has two folders to look in."""
        beside_the_real = self.followed().parent / name
        return (
            beside_the_real
            if self != self.followed() and beside_the_real.stat()
            else self.parent / name
        )

    def name_key(self) -> NameKey:
        """By which to compare names below this folder."""
        return str

    def read_if_present(self) -> bytes | None:
        try:
            return self.read()
        except FileNotFoundError:
            return None

    def clear(self) -> None:
        """Delete everything in this folder."""
        self.delete([entry.name for entry in self.walk(hidden=True)])

    @abstractmethod
    def walk(self, *, hidden: bool = False, state: bool = False) -> Iterator[Entry]:
        """Every file below, lazily and in a stable order; nothing if there is no such folder.

        `state` takes in our own hidden folders, which mark destinations, and no other.
        """

    @abstractmethod
    def create(self, content: bytes) -> bool:
        """Write only if there is no such file; says whether it did."""

    @abstractmethod
    def scratch(self) -> AbstractContextManager[Path]:
        """A temporary local folder from which files are cheap to `publish` near this path."""

    @abstractmethod
    def move_to(self, target: Self) -> None:
        """Within one storage. The file is there before it is gone from here."""

    @abstractmethod
    def delete(self, names: Iterable[str]) -> None:
        """Delete these files of this folder, if they are there."""
