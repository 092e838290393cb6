"""The SOURCEs that a corpus is made of. Hidden, so that the corpus is the same from any place."""

from dataclasses import dataclass
from typing import Any

from pipelines.data.corpus import STATE_FILE
from pipelines.data.migrations import unrecorded_sources
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import read_document, write_document
from pipelines.work.ledger import fingerprint
from tsmnet.paths.base import STATE_FOLDER

SOURCES_FILE = f"{STATE_FOLDER}/sources.json"


@dataclass(frozen=True)
class Source:
    origin: int  # in the manifest
    id: str  # in the ledger; empty if its files are there under their plain names
    location: str | None  # None if it was never recorded
    settings: dict[str, Any]  # those that shape the audio

    def __str__(self) -> str:
        return self.location or "another SOURCE"

    def key(self, name: str) -> str:
        """A file's key in the ledger."""
        return f"{self.id}//{name}" if self.id else name

    def name(self, key: str) -> str:
        return key.removeprefix(f"{self.id}//") if self.id else key

    def fingerprint(self, stamp: str) -> str:
        return fingerprint(stamp, self.settings)


def new_source(location: StoragePath, others: list[Source], settings: dict[str, Any]) -> Source:
    """The same again after an interruption, so that its work is found."""
    origin = max((source.origin + 1 for source in others), default=0)
    id = fingerprint(location.url, [source.id for source in others])[:12]
    return Source(origin, id, location.url, settings)


def read_sources(corpus: StoragePath, settings: dict[str, Any]) -> list[Source]:
    stored = read_document(corpus / SOURCES_FILE)
    rows = (
        stored["sources"]
        if stored
        else unrecorded_sources(read_document(corpus / STATE_FILE) or {})
    )
    return [Source(row["origin"], row["id"], row["location"], settings) for row in rows]


def write_sources(corpus: StoragePath, sources: list[Source]) -> None:
    rows = [{"origin": s.origin, "id": s.id, "location": s.location} for s in sources]
    write_document(corpus / SOURCES_FILE, {"sources": rows}, Format.CORPUS)
