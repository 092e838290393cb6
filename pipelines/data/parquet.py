"""The audio in a Parquet file, in the forms in which Hugging Face's `datasets` stores it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import repeat
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.data.archives import CHUNK, DamagedArchiveError
from pipelines.storage import StoragePath
from tsmnet.audio.names import OTHER_SUFFIXES, is_named_as_audio, suffix, suffix_by_content
from tsmnet.errors import first_line
from tsmnet.text.documents import parse_json

ROWS_AT_A_TIME = 16  # each may be a long recording
FEATURES = b"huggingface"  # the key of its metadata
Cell = dict[str, Any]  # `bytes` and `path`, or `array` and `sampling_rate`


@contextmanager
def opened(file: StoragePath) -> Iterator[pq.ParquetFile]:
    try:
        stream = file.open()
    except OSError as error:
        raise DamagedArchiveError(f"{file} cannot be read: {first_line(error)}") from None
    with stream:
        with _explained(file):
            stored = pq.ParquetFile(stream, buffer_size=CHUNK, pre_buffer=False)
        yield stored


def batches(
    file: StoragePath, stored: pq.ParquetFile, columns: list[str] | None = None
) -> Iterator[pa.RecordBatch]:
    with _explained(file):
        yield from stored.iter_batches(ROWS_AT_A_TIME, columns=columns, use_threads=False)


def rows(batch: pa.RecordBatch) -> list[dict[str, Any]]:
    """Without pandas, Python has no type for nanoseconds, and sees whole microseconds."""
    with suppress(ValueError):
        return list(batch.to_pylist())
    schema = pa.schema(map(_in_microseconds, batch.schema))
    return list(batch.cast(schema, safe=False).to_pylist())


def _in_microseconds(field: pa.Field) -> pa.Field:
    kind = field.type
    if pa.types.is_struct(kind):
        return field.with_type(pa.struct(map(_in_microseconds, kind)))
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return field.with_type(pa.large_list(_in_microseconds(kind.value_field)))
    if getattr(kind, "unit", None) != "ns":
        return field
    if pa.types.is_timestamp(kind):
        return field.with_type(pa.timestamp("us", kind.tz))
    return field.with_type(pa.duration("us") if pa.types.is_duration(kind) else pa.time64("us"))


@contextmanager
def _explained(file: StoragePath) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise DamagedArchiveError(f"{file} is damaged or cut off: {first_line(error)}") from None


def audio_columns(schema: pa.Schema) -> list[str]:
    """Those that may hold audio."""
    declared: dict[str, Any] = {}
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        features = parse_json(schema.metadata[FEATURES])["info"]["features"]
        declared = {name: kind.get("_type") for name, kind in features.items() if "_type" in kind}
    # Pictures and videos are stored in the same struct.
    return [
        column.name
        for column in schema
        if declared.get(column.name) not in ("Image", "Video", "Pdf") and _may_be_audio(column.type)
    ]


def _may_be_audio(kind: pa.DataType) -> bool:
    if hasattr(kind, "value_field"):  # any kind of list
        return _may_be_audio(kind.value_type)
    if pa.types.is_struct(kind):
        parts = {part.name for part in kind}
        return "bytes" in parts or {"array", "sampling_rate"} <= parts
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind))


def each_sound(column: str, label: str, value: Any, change: Callable[[str, Cell], Cell]) -> Any:
    """The value, with each sound in it changed. A list adds each one's place to its label."""
    if isinstance(value, dict) and isinstance(value.get("bytes"), list):  # a list, stored by fields
        fields = (values or repeat(None) for values in value.values()) if value["bytes"] else ()
        cells = [dict(zip(value, values, strict=True)) for values in zip(*fields, strict=False)]
        cells = each_sound(column, label, cells, change)
        return {name: value[name] and [cell[name] for cell in cells] for name in value}
    if isinstance(value, list):
        return [each_sound(column, f"{label}-{at}", one, change) for at, one in enumerate(value)]
    if isinstance(value, dict):
        is_other = suffix(str(value.get("path") or "").replace("\\", "/")) in OTHER_SUFFIXES
        is_sound = not is_other or suffix_by_content(value.get("bytes") or b"")
        return change(label, value) if is_sound else value
    # Bare bytes in a column that is not named for audio count only if they begin like audio.
    is_named = "audio" in column.lower() or is_named_as_audio(f"a.{column}")
    if is_named or suffix_by_content(value or b""):
        return change(label, {"bytes": value})["bytes"]
    return value
