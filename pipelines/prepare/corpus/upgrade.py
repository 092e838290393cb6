"""Reads a corpus of format version 1 as one of today's. The rest of the job knows only today's.

The files stay as they are until a run changes the corpus.
"""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from pipelines.data.corpus import Corpus
from pipelines.data.snapshots import PINS, TRAINING_SPLITS, Snapshot
from pipelines.storage import StoragePath

State = dict[str, Any]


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
    return state | {"settings": settings}, Upgrade(root)
