"""What each actor of a prepare job runs. Apart from the driver's code, which loads MLflow."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any

from pipelines.prepare.segments import SegmentEncoder
from pipelines.prepare.shards import Shard, ShardWriter


@dataclass(frozen=True)
class PrepareWorker:
    """Does both passes, so that the actors of the first also serve the second."""

    encode: SegmentEncoder
    write: ShardWriter

    def __call__(self, items: Iterable[Any]) -> Any:
        items = iter(items)
        first = next(items)
        return (self.write if isinstance(first, Shard) else self.encode)(chain([first], items))
