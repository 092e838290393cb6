"""Parquet and JSON files that name their format and its version."""

import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.storage import StoragePath
from pipelines.storage.formats import Format, check_version
from tsmnet.errors import TsmnetError, first_line
from tsmnet.text.documents import parse_json

ROWS_AT_A_TIME, ROWS_A_GROUP = 1024, 65536
FORMAT_KEY = b"tsmnet.format"
VERSION_KEY = b"tsmnet.format_version"


class DamagedError(TsmnetError):
    """A stored file is there, but cannot be read."""


class MissingError(TsmnetError):
    """A stored file is not there."""


def storable(name: str) -> str:
    """Parquet holds only UTF-8, and file names need not be."""
    return name if name.isascii() else name.encode(errors="backslashreplace").decode()


def iterate_rows(table: pa.Table) -> Iterator[dict[str, Any]]:
    """As dicts, a few at a time: all at once they take ten times the table's memory."""
    for batch in table.to_batches(ROWS_AT_A_TIME):
        yield from batch.to_pylist()


def write_table(file: StoragePath, table: pa.Table, format: Format) -> None:
    sink = pa.BufferOutputStream()
    schema = table.schema.with_metadata(
        {FORMAT_KEY: format.value, VERSION_KEY: str(format.version)}
    )
    with pq.ParquetWriter(sink, schema, compression="zstd") as writer:
        for start in range(0, len(table), ROWS_A_GROUP):
            # Combined, so that the bytes do not depend on how the table was put together.
            writer.write_table(table.slice(start, ROWS_A_GROUP).combine_chunks())
    file.write(sink.getvalue().to_pybytes())


def read_table(file: StoragePath, columns: list[str] | None = None) -> pa.Table:
    try:
        stored = pq.ParquetFile(pa.BufferReader(file.read()))
        # Each thread would keep buffers of its own.
        table = stored.read(columns, use_threads=False)
    except FileNotFoundError:
        raise MissingError(f"{file} is missing") from None
    except (pa.ArrowException, OSError) as error:
        raise DamagedError(f"{file} is damaged: {first_line(error)}") from None
    metadata = table.schema.metadata or {}
    format = metadata.get(FORMAT_KEY, b"").decode() or None
    check_version(file, format, int(metadata.get(VERSION_KEY, 1)))
    return table.replace_schema_metadata()


def write_document(file: StoragePath, document: dict[str, Any], format: Format) -> None:
    text = json.dumps({"format": format, "format_version": format.version, **document}, indent=2)
    file.write(f"{text}\n".encode())


def read_document(file: StoragePath) -> dict[str, Any] | None:
    """None if there is no such file."""
    found = read_versioned_document(file)
    return found[0] if found else None


def read_versioned_document(file: StoragePath) -> tuple[dict[str, Any], int] | None:
    content = file.read_if_present()
    if content is None:
        return None
    try:
        document: dict[str, Any] = parse_json(content)
        version = int(document.pop("format_version"))
    except (ValueError, KeyError, TypeError, AttributeError):
        raise DamagedError(f"{file} is damaged, or was not written by tsmnet") from None
    check_version(file, document.pop("format", None), version)
    return document, version
