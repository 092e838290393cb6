"""The recordings in a Parquet file, each followed by its row's labels as a JSON file."""

import io
import json
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import soundfile

from pipelines.data import parquet
from pipelines.prepare.source.content import Content
from pipelines.prepare.source.inputs import Input
from pipelines.storage import StoragePath
from tsmnet.audio.names import is_named_as_audio, suffix, without_suffix

NO_CONTENT = "no content"  # the stamp of a row that only names a file


def list_parquet(file: StoragePath) -> Iterator[Input]:
    """Each recording is named by its `path`, or by its row where that is absent or taken."""
    taken, found = set[str](), list[Input]()

    def take(label: str, cell: parquet.Cell) -> parquet.Cell:
        found.append(_input(cell, label, taken))
        taken.add(found[-1].name)
        return cell

    with parquet.opened(file) as stored:
        columns = parquet.audio_columns(stored.schema_arrow)
        batches = parquet.batches(file, stored) if columns else ()
        for number, row in enumerate(row for batch in batches for row in parquet.rows(batch)):
            for column in columns:
                parquet.each_sound(column, f"{column}-{number:06d}", row.pop(column), take)
            labels = json.dumps(row, default=_as_label).encode()
            for sound in found:
                yield sound
                if row:
                    name = f"{without_suffix(sound.name)}.json"
                    yield Input(name, len(labels), "", partial(Content, data=labels))
            found.clear()


def _as_label(value: object) -> str | None:
    """A picture's bytes are no label."""
    return None if isinstance(value, bytes) else str(value)


def _input(cell: dict[str, Any], label: str, taken: set[str]) -> Input:
    path = str(cell.get("path") or "").replace("\\", "/")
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
