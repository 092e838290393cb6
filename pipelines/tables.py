"""Parquet and JSON files that carry a format version."""

import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.storage import Place
from tsmnet.errors import TsmnetError, first_line

FORMAT_VERSION = 1
ROWS_AT_A_TIME, ROWS_A_GROUP = 1024, 65536
VERSION_KEY = b"tsmnet.format_version"


class DamagedError(TsmnetError):
    """A stored file is there, but cannot be read."""


def storable(name: str) -> str:
    """Parquet holds only UTF-8, and file names need not be."""
    return name if name.isascii() else name.encode(errors="backslashreplace").decode()


def iterate_rows(table: pa.Table) -> Iterator[dict[str, Any]]:
    """As dicts, a few at a time: all at once they take ten times the table's memory."""
    for batch in table.to_batches(ROWS_AT_A_TIME):
        yield from batch.to_pylist()


def write_table(file: Place, table: pa.Table) -> None:
    sink = pa.BufferOutputStream()
    schema = table.schema.with_metadata({VERSION_KEY: str(FORMAT_VERSION)})
    with pq.ParquetWriter(sink, schema, compression="zstd") as writer:
        for start in range(0, len(table), ROWS_A_GROUP):
            # Combined, so that the bytes do not depend on how the table was put together.
            writer.write_table(table.slice(start, ROWS_A_GROUP).combine_chunks())
    file.write(sink.getvalue().to_pybytes())


def read_table(file: Place, columns: list[str] | None = None) -> pa.Table:
    try:
        stored = pq.ParquetFile(pa.BufferReader(file.read()))
        # Each thread would keep buffers of its own.
        table = stored.read(columns, use_threads=False)
    except FileNotFoundError:
        raise TsmnetError(f"{file} is missing") from None
    except (pa.ArrowException, OSError) as error:
        raise DamagedError(f"{file} is damaged: {first_line(error)}") from None
    check_version(file, int((table.schema.metadata or {}).get(VERSION_KEY, FORMAT_VERSION)))
    return table.replace_schema_metadata()


def write_document(file: Place, document: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **document}, indent=2)
    file.write(f"{text}\n".encode())


def read_document(file: Place) -> dict[str, Any] | None:
    """None if there is no such file."""
    content = file.read_if_present()
    if content is None:
        return None
    try:
        document: dict[str, Any] = json.loads(content)
        version = int(document.pop("format_version"))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DamagedError(f"{file} is damaged, or was not written by tsmnet") from None
    check_version(file, version)
    return document


def check_version(file: Place, version: int) -> None:
    if version > FORMAT_VERSION:
        raise TsmnetError(f"{file} has format version {version}; upgrade tsmnet to open it")
