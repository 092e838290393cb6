"""A corpus as a job first saw it, and the pins that keep its shards while the corpus moves on."""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

from pipelines.console import note
from pipelines.data.corpus import MANIFEST_FILE, RETIRED, STATE_FILE, Corpus, Span
from pipelines.data.migrations import unrecorded_pins
from pipelines.storage import StorageError, StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import DamagedError, MissingError, read_document, write_document
from pipelines.work.ledger import fingerprint
from tsmnet.paths.base import STATE_FOLDER, OutageError

PINS = f"{STATE_FOLDER}/pins"
SPAN_SEGMENTS = 64
TRAINING_SPLITS = ("train", "validation")


@dataclass(frozen=True)
class Split:
    """Where a split's samples are. Small enough to send to every worker."""

    spans: list[Span]

    @classmethod
    def of(cls, corpus: Corpus, name: str) -> Self:
        return cls(corpus.spans(name, SPAN_SEGMENTS))

    @property
    def segments(self) -> int:
        return sum(span.count for span in self.spans)

    @property
    def shards(self) -> set[str]:
        return {span.shard for span in self.spans}


@dataclass(frozen=True)
class Snapshot:
    corpus: StoragePath
    fingerprint: str
    splits: dict[str, Split]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # paths repeat between machines

    @classmethod
    def of(cls, corpus: Corpus, splits: Iterable[str]) -> Self:
        return cls(corpus.root, corpus.fingerprint, {s: Split.of(corpus, s) for s in splits})

    @classmethod
    def take(
        cls, corpus: StoragePath, splits: Iterable[str], holder: StoragePath, token: str = ""
    ) -> Self:
        """The corpus as it is now, pinned.

        Prepare replaces the manifest first and reads the pins afterwards. So a pin holds if the
        manifest is still the same once it is written.
        """
        while True:
            manifest = (corpus / MANIFEST_FILE).stat()
            snapshot = cls.of(Corpus.open(corpus), splits)
            snapshot = replace(snapshot, token=token or snapshot.token)
            snapshot.pin(holder)
            if (corpus / MANIFEST_FILE).stat() == manifest:
                return snapshot
            snapshot.release(holder)

    @classmethod
    def find(cls, corpus: StoragePath, fingerprint: str | None) -> Self | None:
        """The corpus as it was with this fingerprint, if it still is so, or a pin has kept it."""
        for pin in read_pins(corpus):
            if pin.snapshot.fingerprint == fingerprint and "train" in pin.snapshot.splits:
                return cls(corpus, pin.snapshot.fingerprint, pin.snapshot.splits)
        now = Corpus.open(corpus)
        return cls.of(now, TRAINING_SPLITS) if now.fingerprint == fingerprint else None

    @classmethod
    def from_document(cls, document: dict[str, Any], corpus: StoragePath) -> Self:
        splits = {
            name: Split([Span(corpus, *span) for span in split["spans"]])
            for name, split in document["splits"].items()
        }
        return cls(corpus, document["fingerprint"], splits, document["token"])

    def document(self) -> dict[str, Any]:
        splits = {
            name: {
                "skips_silence": True,  # part of the format, though no reader now asks
                "spans": [[s.shard, s.start, s.stop, s.count, s.digest] for s in split.spans],
            }
            for name, split in self.splits.items()
        }
        return {"fingerprint": self.fingerprint, "token": self.token, "splits": splits}

    @property
    def shards(self) -> set[str]:
        return {shard for split in self.splits.values() for shard in split.shards}

    def is_readable(self) -> bool:
        """In this order, because a shard is among the retired before it leaves its place."""
        present = self.shards_in_place()
        return self.shards <= present | {entry.name for entry in (self.corpus / RETIRED).walk()}

    def shards_in_place(self) -> set[str]:
        folders = self.splits.keys()
        return {f"{name}/{entry.name}" for name in folders for entry in (self.corpus / name).walk()}

    def pin(self, holder: StoragePath) -> None:
        try:
            self.write_pin(self._pin_file(holder), str(holder))
        except OutageError:
            raise
        except StorageError as error:
            note(
                f"warning: {error}. The corpus may grow while this job reads it, but removing"
                " audio from it would end the job"
            )

    def write_pin(self, file: StoragePath, holder: str) -> None:
        write_document(file, {"holder": holder, **self.document()}, Format.SNAPSHOT)

    def release(self, holder: StoragePath) -> None:
        file = self._pin_file(holder)
        with suppress(StorageError):  # a pin that stays costs only room, and prepare names it
            file.parent.delete([file.name])

    def _pin_file(self, holder: StoragePath) -> StoragePath:
        return self.corpus / PINS / f"{fingerprint(self.token, holder.url)}.json"


@dataclass(frozen=True)
class Pin:
    file: StoragePath
    holder: str
    snapshot: Snapshot


def read_pins(corpus: StoragePath) -> Iterator[Pin]:
    for entry in (corpus / PINS).walk():
        file = corpus / PINS / entry.name
        try:
            document = read_document(file)
        except DamagedError as error:
            raise DamagedError(f"{error}; resume the run that wrote it, or delete it") from None
        if document:  # or else it has just been released
            yield Pin(file, document["holder"], Snapshot.from_document(document, corpus))


def add_unrecorded_pins(corpus: StoragePath) -> None:
    """Before the corpus changes."""
    for name, holder in unrecorded_pins(read_document(corpus / STATE_FILE) or {}).items():
        with suppress(MissingError, DamagedError):  # no run can read it any more
            Snapshot.of(Corpus.open(corpus), TRAINING_SPLITS).write_pin(
                corpus / PINS / name, holder
            )


@contextmanager
def pinned(corpus: StoragePath, splits: Iterable[str], holder: StoragePath) -> Iterator[Snapshot]:
    """For a job that, when run again, starts from the corpus as it is then."""
    # With a fixed token, a rerun takes over the pin of a job that was killed.
    snapshot = Snapshot.take(corpus, splits, holder, token="while it runs")
    try:
        yield snapshot
    finally:
        snapshot.release(holder)
