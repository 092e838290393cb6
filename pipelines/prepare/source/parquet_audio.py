"""The audio in a Parquet file, in the forms in which Hugging Face's `datasets` stores it."""

import io
import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import soundfile

from pipelines.prepare.source.content import CHUNK, Content
from pipelines.prepare.source.inputs import DamagedArchiveError, Input
from pipelines.storage import StoragePath
from tsmnet.audio.names import OTHER_SUFFIXES, is_named_as_audio, suffix, without_suffix
from tsmnet.errors import first_line

ROWS_AT_A_TIME = 16  # each may be a long recording
NO_CONTENT = "no content"  # the stamp of a row that only names a file


def list_parquet(file: StoragePath) -> Iterator[Input]:
    """Each recording is named by its `path`, or by its row where that is absent or taken."""
    try:
        with file.open() as stream:
            stored = pq.ParquetFile(stream, buffer_size=CHUNK, pre_buffer=False)
            columns = _audio_columns(stored.schema_arrow)
            taken: set[str] = set()
            for number, column, cell in _cells(stored, columns):
                label = f"{column}-{number:06d}"
                if found := _input(cell, label, taken):
                    taken.add(found.name)
                    yield found
    except (pa.ArrowException, OSError) as error:
        raise DamagedArchiveError(f"{file} is damaged or cut off: {first_line(error)}") from None


def _audio_columns(schema: pa.Schema) -> list[str]:
    declared: dict[str, Any] = {}
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        features = json.loads(schema.metadata[b"huggingface"])["info"]["features"]
        declared = {name: kind.get("_type") for name, kind in features.items() if "_type" in kind}
    # Pictures and videos are stored in the same struct.
    return [
        column.name
        for column in schema
        if declared.get(column.name) not in ("Image", "Video", "Pdf") and _may_be_audio(column)
    ]


def _may_be_audio(column: pa.Field) -> bool:
    if pa.types.is_struct(column.type):
        parts = {part.name for part in column.type}
        return "bytes" in parts or {"array", "sampling_rate"} <= parts
    is_binary = pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type)
    return is_binary and ("audio" in column.name.lower() or is_named_as_audio(f"a.{column.name}"))


def _cells(stored: pq.ParquetFile, columns: list[str]) -> Iterator[tuple[int, str, dict[str, Any]]]:
    number = 0
    if not columns:
        return
    for batch in stored.iter_batches(ROWS_AT_A_TIME, columns=columns, use_threads=False):
        for row in batch.to_pylist():
            for column, cell in row.items():
                yield number, column, cell if isinstance(cell, dict) else {"bytes": cell}
            number += 1


def _input(cell: dict[str, Any], label: str, taken: set[str]) -> Input | None:
    path = str(cell.get("path") or "").replace("\\", "/")
    if suffix(path) in OTHER_SUFFIXES:
        return None
    # A full path is of the machine that wrote the file.
    name = path.rpartition("/")[2] if path.startswith("/") or ":" in path else path
    name = name if is_named_as_audio(name) else f"{name or label}.wav"
    if name in taken:
        name = f"{without_suffix(name)}-{label}{suffix(name)}"
    content = cell.get("bytes")
    if content is None and cell.get("array") is not None:
        content = _as_wav(cell["array"], cell["sampling_rate"])
    if content is None:
        return Input(name, 0, NO_CONTENT, Content)
    stamp = f"{len(content)}-{zlib.crc32(content)}"
    return Input(name, len(content), stamp, partial(Content, data=content))


def _as_wav(array: list[Any], sample_rate: int | None) -> bytes:
    """Empty, and so rejected, if the row does not describe a sound."""
    buffer = io.BytesIO()
    try:
        # Not as floats, whose header holds the time of writing. 32 bits leave room for peaks.
        audio = np.asarray(array, np.float64).T
        peak = np.abs(audio).max(initial=1)
        if not np.isfinite(peak):
            return b""
        soundfile.write(buffer, audio / peak, sample_rate, "PCM_32", format="WAV")
    except (ValueError, TypeError, soundfile.SoundFileError):
        return b""
    return buffer.getvalue()
