"""The record of finished work, as Parquet: a row per key, and the newest row counts."""

import hashlib
import json
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.storage import Place
from pipelines.tables import read_table, write_table

Row = dict[str, Any]
PARTS_PER_MERGE, ROWS_PER_MERGE = 256, 2048


def fingerprint(*parts: object) -> str:
    """A short digest of JSON-like values: an input's stamp and the settings applied to it."""
    return hashlib.blake2b(json.dumps(parts, sort_keys=True).encode(), digest_size=12).hexdigest()


@dataclass(frozen=True)
class Receipt:
    """What a worker has recorded, on its way to the driver."""

    parts: list[str]
    rows: list[Row]


@dataclass
class Ledger:
    """Workers add small parts as they finish, so a killed driver loses nothing.

    The first column is the key. Rows are ordered by `serial`, which needs no shared clock.
    """

    folder: Place
    schema: pa.Schema
    serial: int = 0
    _unmerged: list[Receipt] = field(default_factory=list)

    @property
    def file(self) -> Place:
        return self.folder / "ledger.parquet"

    @property
    def _parts(self) -> Place:
        return self.folder / "ledger-parts"

    def load(self) -> pa.Table:
        """The newest row of each key. Rows recorded after this call outrank them all."""
        return self._load()[0]

    def for_workers(self) -> "Ledger":
        """A copy to send away, without what the driver has yet to merge."""
        return Ledger(self.folder, self.schema, self.serial)

    def record(self, rows: Sequence[Row], provisional: bool = False) -> Receipt:
        """A provisional row gives way to any other row of the same run."""
        name = f"{uuid.uuid4().hex}.parquet"
        serial = {"serial": self.serial - provisional}
        write_table(self._parts / name, self._table([{**row, **serial} for row in rows]))
        return Receipt([name], list(rows))

    def absorb(self, receipt: Receipt) -> None:
        """On the driver: merge small parts now and then, so that a rerun has few to read."""
        self._unmerged.append(receipt)
        rows = sum(len(receipt.rows) for receipt in self._unmerged)
        if len(self._unmerged) >= PARTS_PER_MERGE or rows >= ROWS_PER_MERGE:
            receipts, self._unmerged = self._unmerged, []
            self.record([row for receipt in receipts for row in receipt.rows])
            self._parts.delete(part for receipt in receipts for part in receipt.parts)

    def compact(self) -> pa.Table:
        """Fold the parts into `file`."""
        table, parts = self._load()
        if parts:
            write_table(self.file, table)
            self._parts.clear()
        self._unmerged = []
        return table

    def _table(self, rows: list[Row]) -> pa.Table:
        return pa.Table.from_pylist(rows, self.schema.append(pa.field("serial", pa.int64())))

    def _load(self) -> tuple[pa.Table, list[str]]:
        names = [entry.name for entry in self._parts.walk()]
        files = [self.file] * bool(self.file.stat()) + [self._parts / name for name in names]
        with ThreadPoolExecutor(8) as threads:
            tables = list(threads.map(read_table, files))
        table = pa.concat_tables([self._table([]), *tables], promote_options="default")
        if names and len(table):
            keys = pc.dictionary_encode(table.column(0)).combine_chunks().indices.to_numpy()
            order = np.lexsort((table["serial"].to_numpy(), keys))
            table = table.take(order[np.append(np.diff(keys[order]) != 0, True)])
        self.serial = max(self.serial, (pc.max(table["serial"]).as_py() or 0) + 2)
        return table, names
