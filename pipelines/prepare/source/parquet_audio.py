"""The audio in a Parquet file, in the forms in which Hugging Face's `datasets` stores it."""

import io
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import soundfile

from pipelines.prepare.source.content import CHUNK, Content
from pipelines.prepare.source.inputs import DamagedArchiveError, Input
from pipelines.storage import StoragePath
from tsmnet.audio.names import (
    OTHER_SUFFIXES,
    is_named_as_audio,
    suffix,
    suffix_by_content,
    without_suffix,
)
from tsmnet.errors import first_line
from tsmnet.text.documents import parse_json

ROWS_AT_A_TIME = 16  # each may be a long recording
NO_CONTENT = "no content"  # the stamp of a row that only names a file


def list_parquet(file: StoragePath) -> Iterator[Input]:
    """Each recording is named by its `path`, or by its row where that is absent or taken."""
    try:
        with file.open() as stream:
            stored = pq.ParquetFile(stream, buffer_size=CHUNK, pre_buffer=False)
            columns = _audio_columns(stored.schema_arrow)
            taken: set[str] = set()
            for label, cell in _cells(stored, columns):
                if found := _input(cell, label, taken):
                    taken.add(found.name)
                    yield found
    except (pa.ArrowException, OSError) as error:
        raise DamagedArchiveError(f"{file} is damaged or cut off: {first_line(error)}") from None


def _audio_columns(schema: pa.Schema) -> list[str]:
    declared: dict[str, Any] = {}
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        features = parse_json(schema.metadata[b"huggingface"])["info"]["features"]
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


def _cells(stored: pq.ParquetFile, columns: list[str]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each with a label of its column, its row and its place in a list."""
    number = 0
    if not columns:
        return
    for batch in stored.iter_batches(ROWS_AT_A_TIME, columns=columns, use_threads=False):
        for row in batch.to_pylist():
            for column, cell in row.items():
                is_named = "audio" in column.lower() or is_named_as_audio(f"a.{column}")
                yield from _flattened(f"{column}-{number:06d}", cell, is_named=is_named)
            number += 1


def _flattened(label: str, cell: Any, *, is_named: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    """Bare bytes in a column that is not named for audio count only if they begin like audio."""
    if isinstance(cell, dict) and isinstance(cell.get("bytes"), list):  # a list, stored by fields
        fields = (values or repeat(None) for values in cell.values()) if cell["bytes"] else ()
        cell = [dict(zip(cell, values, strict=True)) for values in zip(*fields, strict=False)]
    if isinstance(cell, list):
        for index, item in enumerate(cell):
            yield from _flattened(f"{label}-{index}", item, is_named=is_named)
    elif isinstance(cell, dict):
        yield label, cell
    elif is_named or suffix_by_content(cell or b""):
        yield label, {"bytes": cell}


def _input(cell: dict[str, Any], label: str, taken: set[str]) -> Input | None:
    path = str(cell.get("path") or "").replace("\\", "/")
    if suffix(path) in OTHER_SUFFIXES and not suffix_by_content(cell.get("bytes") or b""):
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
        audio = np.asarray(array, np.float64)
        if audio.ndim == 2 and audio.shape[0] <= audio.shape[1]:  # channels are the fewer
            audio = audio.T
        peak = np.abs(audio).max(initial=1)
        if not np.isfinite(peak):
            return b""
        if peak > 1 and not (audio % 1).any():  # whole numbers, of the fewest bits that hold them
            peak = next((2.0**bits for bits in (15, 23, 31) if peak <= 2**bits), peak)
        soundfile.write(buffer, audio / peak, sample_rate, "PCM_32", format="WAV")
    except (ValueError, TypeError, soundfile.SoundFileError):
        return b""
    return buffer.getvalue()
