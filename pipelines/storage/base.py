"""What the pipelines need of a file or folder, beyond what stretching one file does."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Self

from tsmnet.paths.base import Entry, FilePath, StorageError
from tsmnet.paths.spelling import NameKey

STATE_FOLDER = ".tsmnet"  # in a destination: the ledger, the lease and unfinished work
BROKEN_LINK = "broken link"  # the stamp of one


class OutageError(StorageError):
    """The storage does not answer, and may again later."""


class StoragePath(FilePath):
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


def lease_file(destination: StoragePath) -> StoragePath:
    """It is there for as long as a job writes to the destination."""
    return destination / STATE_FOLDER / "lease.json"
