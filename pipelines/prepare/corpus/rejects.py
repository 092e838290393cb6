"""The files that could not be used: whether they are too many, and their list."""

from collections import Counter

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.console import count
from pipelines.data.corpus import REJECTS, REJECTS_FILE, read_rejects
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import DamagedError, MissingError, write_table
from pipelines.work.ledger import Row
from tsmnet.errors import TsmnetError
from tsmnet.paths.base import STATE_FOLDER


class Rejects:
    """Those of one SOURCE."""

    def __init__(self, rows: list[Row], origin: int) -> None:
        self._origin = origin
        stored = [row | {"origin": origin} for row in sorted(rows, key=lambda row: row["source"])]
        self._table = pa.Table.from_pylist(stored, REJECTS)
        self.reasons = Counter[str](row["reason"] for row in rows)

    def check(self, space: Workspace, inputs: int, most_share: float) -> None:
        share = len(self._table) / max(1, inputs)
        if share < 1 and share <= most_share:
            return
        # A corpus that stays as it was keeps its own list.
        file = space.root / (STATE_FOLDER if space.has_manifest else "") / REJECTS_FILE
        write_table(file, self._table, Format.CORPUS)
        reasons = ", ".join(f"{number} {reason}" for reason, number in self.reasons.most_common())
        advice = "" if share == 1 else f"; to accept that, add --max-rejects {share + 0.005:.2f}"
        raise TsmnetError(
            f"{len(self._table):,} of {count(inputs, 'file')} were rejected ({reasons}),"
            f" such as {self._table['source'][0]}; all are in {file}{advice}"
        )

    def write(self, corpus: StoragePath, *, keep_others: bool) -> None:
        table = self._table
        try:
            old = read_rejects(corpus) if keep_others else None
        except (MissingError, DamagedError):
            old = None
        if old is not None:
            others = old.filter(pc.field("origin") != self._origin)
            table = pa.concat_tables([others, table]).sort_by("origin")
        if old is None or not table.equals(old):
            write_table(corpus / REJECTS_FILE, table, Format.CORPUS)
        (corpus / STATE_FOLDER).delete([REJECTS_FILE])
