"""Brings a corpus of an earlier format version to today's, as it is read. Nothing else knows those.

The files stay as they are until a run changes the corpus.
"""

from typing import Any

import pyarrow as pa

Document = dict[str, Any]


def migrated_state(state: Document) -> Document:
    if not _is_version_1(state):
        return state
    return state | {"settings": {"group_by": "file", **state["settings"]}}


def migrated_table(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The manifest or the rejects. Version 1 had one SOURCE and no groups, and 3 had no labels."""
    for name, value in (("origin", 0), ("group", None), ("labels", None)):
        if name in schema.names and name not in table.column_names:
            column = pa.repeat(pa.scalar(value, schema.field(name).type), len(table))
            table = table.append_column(name, column)
    return table


def unrecorded_sources(state: Document) -> list[Document]:
    """Its one SOURCE, whose files are in the ledger under their plain names."""
    return [{"origin": 0, "id": "", "location": None}] if _is_version_1(state) else []


def unrecorded_pins(state: Document) -> dict[str, str]:
    """Runs of that time left none. The name of the one that stands for them, and its holder."""
    if not (_is_version_1(state) and state["finished"]):
        return {}
    return {"version-1.json": "any run that began on version 1 of this corpus"}


def _is_version_1(state: Document) -> bool:
    return bool(state) and "group_by" not in state["settings"]
