"""The stored formats. Each has a version of its own, so that one can change without the rest."""

from enum import StrEnum

from tsmnet.errors import TsmnetError
from tsmnet.paths.base import StoragePath


class Format(StrEnum):
    CORPUS = "corpus"
    SNAPSHOT = "snapshot"
    RUN = "run"
    CATALOG_LEDGER = "catalog ledger"
    REPORT = "report"
    OUTCOME = "outcome"
    SWEEP = "sweep"

    @property
    def version(self) -> int:
        """What this release writes. It reads every earlier version too."""
        return _VERSIONS[self]


_VERSIONS: dict[str, int] = {
    Format.CORPUS: 4,
    Format.SNAPSHOT: 1,
    Format.RUN: 4,
    Format.CATALOG_LEDGER: 2,
    Format.REPORT: 1,
    Format.OUTCOME: 1,
    Format.SWEEP: 1,
}


def check_version(file: StoragePath, format: str | None, version: int) -> None:
    """A file that does not name its format is from when every format was at version 1."""
    newest = 1 if format is None else _VERSIONS.get(format, 0)
    if version > newest:
        raise TsmnetError(f"{file} has format version {version}; upgrade tsmnet to open it")
