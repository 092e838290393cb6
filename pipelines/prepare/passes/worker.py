"""What each worker of a prepare job runs. Apart from the driver's code, which loads MLflow."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

from pipelines.prepare.passes.archives import Archive
from pipelines.prepare.passes.segments import Recording, SegmentEncoder
from pipelines.prepare.passes.shards import Check, Shard, ShardChecker, ShardWriter
from pipelines.work.batches import batched
from pipelines.work.ledger import Receipt, Row

BATCH_BYTES, BATCH_FILES = 6 << 20, 64
# Roughly what a core gets through.
DECODED_BYTES_A_SECOND, COPIED_BYTES_A_SECOND, FILES_A_SECOND = 10e6, 300e6, 200


def in_batches(recordings: Iterable[Recording]) -> Iterator[list[Recording]]:
    return batched(recordings, lambda recording: recording.size, BATCH_BYTES, BATCH_FILES)


@dataclass(frozen=True)
class PrepareWorker:
    """Does every pass, so that the workers of the first also serve the others."""

    encode: SegmentEncoder
    write: ShardWriter
    check: ShardChecker

    def __call__(self, items: Iterable[Any]) -> Any:
        items = iter(items)
        first = next(items)
        passes: dict[type, Any] = {
            Recording: self.encode,
            Archive: self._read,
            Shard: self.write,
            Check: self.check,
        }
        return passes[type(first)](chain([first], items))

    def _read(self, archives: Iterable[Archive]) -> Receipt:
        """Records batch by batch, so that an interruption costs little of a large archive."""
        receipts: list[Receipt] = []
        listed: list[Row] = []
        for archive in archives:
            recordings = archive.recordings(self.write.scratch, listed.append)
            receipts += map(self.encode, in_batches(recordings))
        receipts.append(self.encode.ledger.record(listed))
        parts = [part for receipt in receipts for part in receipt.parts]
        return Receipt(parts, [row for receipt in receipts for row in receipt.rows])
