"""First pass, on the workers: each recording becomes FLAC segments in a temporary pack."""

import hashlib
import io
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import soundfile

from pipelines.prepare.content import Content
from pipelines.storage import Place
from pipelines.work.ledger import Ledger, Receipt, Row
from tsmnet.arrays import Audio
from tsmnet.audio.decode import AudioReader, UndecodableError
from tsmnet.audio.resample import resample_blocks

MIN_SECONDS = 0.5  # a little more than one of the paper's training crops
SILENCE = 1e-4  # -80 dBFS
FULL_SCALE = 32767 / 32768

SEGMENT = pa.struct(
    {
        "start": pa.int64(),
        "samples": pa.int64(),
        "gain": pa.float64(),
        "offset": pa.int64(),
        "size": pa.int64(),
        "digest": pa.string(),
    }
)
LEDGER = pa.schema(
    {
        "source": pa.string(),
        "fingerprint": pa.string(),
        "reason": pa.string(),  # for rejecting it; null if it was accepted
        "detail": pa.string(),
        "pack": pa.string(),
        "segments": pa.list_(SEGMENT),
    }
)


@dataclass(frozen=True)
class Recording:
    name: str
    fingerprint: str
    size: int
    content: Content

    def row(self, **fields: object) -> Row:
        return {"source": self.name, "fingerprint": self.fingerprint, "segments": [], **fields}


def content_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


@dataclass(frozen=True)
class SegmentEncoder:
    packs: Place
    ledger: Ledger
    sample_rate: int
    segment_seconds: float

    def __call__(self, recordings: Iterable[Recording]) -> Receipt:
        name, spooled, rows = uuid.uuid4().hex, [], []
        with self.packs.scratch() as folder:
            with (folder / name).open("wb") as pack:
                for recording in recordings:
                    rows.append(self._encode(recording, pack) | {"pack": name})
                    if recording.content.is_spooled and recording.content.place:
                        spooled.append(recording.content.place)
            (self.packs / name).publish(folder / name)
        receipt = self.ledger.record(rows)
        for file in spooled:
            file.parent.delete([file.name])
        return receipt

    def _encode(self, recording: Recording, pack: BinaryIO) -> Row:
        segments: list[Row] = []
        name, samples, loudest = recording.name, 0, 0.0
        try:
            with recording.content.as_file(name) as path, AudioReader(path, name) as reader:
                mono = (block.mean(0, keepdims=True) for block in reader.blocks())
                resampled = resample_blocks(mono, reader.info.sample_rate, self.sample_rate)
                for audio in self._cut(resampled):
                    peak = float(np.abs(audio).max(initial=0))
                    segments.append({"start": samples, **self._append(audio, peak, pack)})
                    samples, loudest = samples + len(audio), max(loudest, peak)
        except UndecodableError as error:
            return recording.row(reason=error.reason, detail=error.detail)
        if (seconds := samples / self.sample_rate) < MIN_SECONDS:
            return recording.row(reason="too short", detail=f"{seconds:.3f} s")
        if loudest < SILENCE:
            return recording.row(reason="silent", detail="below -80 dBFS as mono")
        return recording.row(segments=segments, detail=reader.damage)

    def _cut(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        """An end too short to train on stays with the segment before it."""
        size = round(self.segment_seconds * self.sample_rate)
        enough = size + MIN_SECONDS * self.sample_rate
        held, samples = [np.zeros(0, np.float32)], 0
        for block in blocks:
            held.append(block[0])
            samples += block.shape[1]
            while samples >= enough:
                audio = np.concatenate(held)
                yield audio[:size]
                held, samples = [audio[size:]], samples - size
        yield np.concatenate(held)

    def _append(self, audio: Audio, peak: float, pack: BinaryIO) -> Row:
        # Resampling lifts a loud master's peaks over full scale; turn it down instead of clipping.
        gain = FULL_SCALE / max(peak, FULL_SCALE)
        buffer = io.BytesIO()
        integers = np.rint(audio * np.float32(gain * 32768)).astype(np.int16)
        soundfile.write(buffer, integers, self.sample_rate, "PCM_16", format="FLAC")
        flac, offset = buffer.getvalue(), pack.tell()
        place = {"offset": offset, "size": pack.write(flac), "digest": content_digest(flac)}
        return {"samples": len(audio), "gain": gain, **place}
