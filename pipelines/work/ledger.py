"""The record of finished work, as Parquet: a row per key, and the newest row counts."""

import hashlib
import json
import uuid
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.console import note
from pipelines.storage import Entry, StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import DamagedError, MissingError, read_table, write_table

Row = dict[str, Any]
PARTS_PER_MERGE, ROWS_PER_MERGE = 256, 2048
READS_OF_A_BUSY_LEDGER = 5
_as_json = json.JSONEncoder(sort_keys=True).encode


def fingerprint(*parts: object) -> str:
    """A short digest of JSON-like values: an input's stamp and the settings applied to it."""
    return hashlib.blake2b(_as_json(parts).encode(), digest_size=12).hexdigest()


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

    folder: StoragePath
    schema: pa.Schema
    format: Format
    serial: int = 0
    _unmerged: list[Receipt] = field(default_factory=list)

    @property
    def file(self) -> StoragePath:
        return self.folder / "ledger.parquet"

    @property
    def _parts(self) -> StoragePath:
        return self.folder / "ledger-parts"

    def load(self, columns: list[str] | None = None) -> pa.Table:
        """The newest row of each key. Rows recorded after this call outrank them all."""
        read = columns and list(dict.fromkeys([self.schema.names[0], *columns, "serial"]))
        table = self._stored_despite_merges(read)
        self.serial = max(self.serial, (pc.max(table["serial"]).as_py() or 0) + 2)
        return table.select(columns) if columns else table

    def for_workers(self) -> "Ledger":
        """A copy to send away, without what the driver has yet to merge."""
        return Ledger(self.folder, self.schema, self.format, self.serial)

    def record(self, rows: Sequence[Row], *, provisional: bool = False) -> Receipt:
        """A provisional row gives way to any other row of the same run."""
        name = f"{uuid.uuid4().hex}.parquet"
        serial = {"serial": self.serial - provisional}
        write_table(
            self._parts / name, self._table([{**row, **serial} for row in rows]), self.format
        )
        return Receipt([name], list(rows))

    def absorb(self, receipt: Receipt) -> None:
        """On the driver: merge small parts now and then, so that a rerun has few to read."""
        self._unmerged.append(receipt)
        rows = sum(len(receipt.rows) for receipt in self._unmerged)
        if len(self._unmerged) >= PARTS_PER_MERGE or rows >= ROWS_PER_MERGE:
            receipts = self._unmerged
            self._unmerged = []
            self.record([row for receipt in receipts for row in receipt.rows])
            self._parts.delete(part for receipt in receipts for part in receipt.parts)

    def has_parts(self) -> bool:
        return any(self._parts.walk())

    def compact(self) -> None:
        """Fold the parts into `file`."""
        if self.has_parts():
            write_table(self.file, self.load(), self.format)
            self._parts.clear()
        self._unmerged = []

    def amend(self, columns: Mapping[str, Mapping[str, Any]]) -> None:
        """Changes these columns, each in the rows with its keys."""
        if not any(columns.values()):
            return
        self.compact()
        table = self.load()
        for column, values in columns.items():
            found = pc.index_in(table[self.schema.names[0]], pa.array(values.keys(), pa.string()))
            new = pa.array(values.values(), table[column].type).take(found)
            amended = pc.coalesce(new, table[column])
            table = table.set_column(table.column_names.index(column), column, amended)
        write_table(self.file, table, self.format)

    def forget(self, keys: Sequence[str]) -> None:
        if keys:
            self.compact()
            is_kept = ~pc.field(self.schema.names[0]).isin(keys)
            write_table(self.file, self.load().filter(is_kept), self.format)

    def _stored_despite_merges(self, columns: list[str] | None) -> pa.Table:
        """A job that runs there may merge a part away between its listing and its reading."""
        for _ in range(READS_OF_A_BUSY_LEDGER - 1):
            with suppress(MissingError):
                return self._stored(columns)
        return self._stored(columns)

    def _table(self, rows: list[Row]) -> pa.Table:
        return pa.Table.from_pylist(rows, self.schema.append(pa.field("serial", pa.int64())))

    def _stored(self, columns: list[str] | None) -> pa.Table:
        empty = self._table([]).select(columns or [*self.schema.names, "serial"])

        def read_part(part: Entry) -> pa.Table:
            try:
                return read_table(self._parts / part.name, columns)
            except DamagedError as error:  # a node that loses power can leave an empty file
                note(f"warning: {error}; the work that it recorded counts as not done")
                return empty

        parts = list(self._parts.walk())
        tables = [empty, read_table(self.file, columns)] if self.file.stat() else [empty]
        with ThreadPoolExecutor(8) as threads:
            tables += threads.map(read_part, parts)
        if parts:
            _drop_older_rows(tables, self.schema.names[0])
        return pa.concat_tables(tables, promote_options="default")


def _drop_older_rows(tables: list[pa.Table], key: str) -> None:
    """In place, one table at a time: a copy of a million rows is 300 MB."""
    rows = pa.concat_tables(table.select([key, "serial"]) for table in tables)
    keys = pc.rank(rows[key], tiebreaker="dense").to_numpy()
    order = np.lexsort((rows["serial"].to_numpy(), keys))
    is_newest = np.ones(len(rows), bool)
    is_newest[order[:-1][np.diff(keys[order]) == 0]] = False
    ends = np.cumsum([len(table) for table in tables])
    for index, kept in enumerate(np.split(is_newest, ends[:-1])):
        if not kept.all():
            tables[index] = tables[index].filter(kept)
