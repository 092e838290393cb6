"""Reads a corpus of format version 1 as one of today's. The rest of the job knows only today's.

The files stay as they are until a run changes the corpus.
"""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from pipelines.data.corpus import Corpus
from pipelines.data.snapshots import PINS, TRAINING_SPLITS, Snapshot
from pipelines.storage import StoragePath

INHERITED = "began_as_version_1"  # a key of `corpus.json`, for good
GUARDED = "guards_splits"  # another, from version 3 on

State = dict[str, Any]


@dataclass(frozen=True)
class Rules:
    """How a corpus's segments are chosen. It keeps the rules that it began with."""

    splits_count_top_folder: bool = False  # of an archive that has only one
    keeps_stored_silence: bool = False  # its shards are not rewritten to drop silent segments
    guards_splits: bool = True  # copies stay together, and a data set's own splits are kept

    @classmethod
    def of(cls, state: State) -> "Rules":
        return cls(INHERITED in state, INHERITED in state, not state or GUARDED in state)

    @property
    def facts(self) -> State:
        """What `corpus.json` must say for `of` to find them again."""
        facts = {INHERITED: self.splits_count_top_folder, GUARDED: self.guards_splits}
        return {key: True for key, holds in facts.items() if holds}


@dataclass(frozen=True)
class Upgrade:
    """Of a corpus whose files are still at version 1."""

    root: StoragePath
    origins = frozenset([0])  # it had one SOURCE, and did not record it

    def is_needless(self, stored: pa.Table, wanted: pa.Table) -> bool:
        """Filling in what version 1 did not record is no reason to write."""
        return bool(wanted["shard"].equals(stored["shard"]))

    def pin_for_its_readers(self) -> None:
        """Runs from that release left no pins, and know the corpus only by its fingerprint."""
        snapshot = Snapshot.of(Corpus.open(self.root), TRAINING_SPLITS)
        holder = "any run that began on version 1 of this corpus"
        snapshot.write_pin(self.root / PINS / "version-1.json", holder)


def upgraded(root: StoragePath, state: State) -> tuple[State, Upgrade | None]:
    """`corpus.json` as it would be written today."""
    if not state or "group_by" in state["settings"]:
        return state, None
    settings = {"group_by": "file", **state["settings"]}
    return state | {"settings": settings, INHERITED: True}, Upgrade(root)
