"""First pass, on the workers: each recording becomes FLAC segments in a temporary pack."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from pipelines.data.corpus import SILENCE, content_digest
from pipelines.data.segmenter import MIN_SECONDS, Segmenter, gain_for, mono_of
from pipelines.data.sketches import sketch
from pipelines.prepare.source.content import Content
from pipelines.storage import StoragePath
from pipelines.storage.digests import sampled_digest
from pipelines.work.ledger import Ledger, Receipt, Row
from tsmnet.arrays import Audio
from tsmnet.audio.names import is_named_as_audio
from tsmnet.audio.read.decode import AudioReader, UndecodableError, is_not_audio
from tsmnet.audio.seal import file_digest, read_seal

NOT_AUDIO = "not audio"  # a reason that is no reject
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
MEMBER = pa.struct(dict.fromkeys(("name", "fingerprint", "skipped"), pa.string()))
LABEL_FILE = pa.struct({"name": pa.string(), "content": pa.large_binary()})
LEDGER = pa.schema(
    {
        "source": pa.string(),  # the name, after the id of its SOURCE
        "fingerprint": pa.string(),
        "reason": pa.string(),  # for rejecting it; null if it was accepted
        "detail": pa.string(),
        "pack": pa.string(),
        "segments": pa.list_(SEGMENT),
        "silent": pa.list_(pa.int32()),  # which of the segments; null if they were not searched
        "members": pa.list_(MEMBER),  # only for an archive inside SOURCE
        # Only for a local file, and null from releases before 0.4:
        "inode_stamp": pa.int64(),
        "source_digest": pa.string(),
        # Also null from those releases:
        "other_members": pa.int64(),  # of an archive, that are named as something other than audio
        "sketch": pa.binary(),  # of its first segment that is not silent
        "lineage": pa.list_(
            pa.string()
        ),  # its file's digest, and that of what it was stretched from
        "label_files": pa.list_(LABEL_FILE),  # of an archive
    }
)


@dataclass(frozen=True)
class Recording:
    key: str  # in the ledger
    name: str
    fingerprint: str
    size: int
    content: Content
    inode_stamp: int = 0

    def row(self, **fields: object) -> Row:
        known = identity(self.content.file, self.size, self.inode_stamp)
        return (
            {"source": self.key, "fingerprint": self.fingerprint, "segments": []} | known | fields
        )


def identity(file: StoragePath | None, size: int, inode_stamp: int) -> Row:
    """What tells a local file from another of its size and time."""
    if not (file and inode_stamp):
        return {}
    return {"inode_stamp": inode_stamp, "source_digest": sampled_digest(file, size)}


@dataclass(frozen=True)
class SegmentEncoder:
    packs: StoragePath
    ledger: Ledger
    segmenter: Segmenter

    def __call__(self, recordings: Iterable[Recording]) -> Receipt:
        name = uuid.uuid4().hex
        spooled = []
        rows = []
        with self.packs.scratch() as folder:
            with (folder / name).open("wb") as pack:
                for recording in recordings:
                    rows.append(self._encode(recording, pack) | {"pack": name})
                    if recording.content.is_spooled and recording.content.file:
                        spooled.append(recording.content.file)
            (self.packs / name).publish(folder / name)
        receipt = self.ledger.record(rows)
        for file in spooled:
            file.parent.delete([file.name])
        return receipt

    def _encode(self, recording: Recording, pack: BinaryIO) -> Row:
        segments: list[Row] = []
        silent: list[int] = []
        name = recording.name
        samples, sketched = 0, b""
        try:
            with recording.content.as_file(name) as path, AudioReader(path, name) as reader:
                for index, audio in enumerate(self.segmenter.segments(reader)):
                    peak = float(np.abs(audio).max(initial=0))
                    if peak < SILENCE:
                        silent.append(index)
                    elif not sketched:
                        sketched = sketch(mono_of(audio), self.segmenter.sample_rate)
                    segments.append({"start": samples, **self._append(audio, peak, pack)})
                    samples += len(audio)
                lineage = [file_digest(path), *([seal.source] if (seal := read_seal(path)) else ())]
        except UndecodableError as error:
            reason = (
                NOT_AUDIO
                if not is_named_as_audio(name) and is_not_audio(name, error)
                else error.reason
            )
            return recording.row(reason=reason, detail=error.detail)
        if (seconds := samples / self.segmenter.sample_rate) < MIN_SECONDS:
            return recording.row(reason="too short", detail=f"{seconds:.3f} s")
        if len(silent) == len(segments):
            return recording.row(reason="silent", detail="below -80 dBFS as mono")
        return recording.row(
            segments=segments, silent=silent, detail=reader.damage, sketch=sketched, lineage=lineage
        )

    def _append(self, audio: Audio, peak: float, pack: BinaryIO) -> Row:
        gain = gain_for(peak)
        flac = self.segmenter.flac(audio, gain)
        offset = pack.tell()
        stored = {"offset": offset, "size": pack.write(flac), "digest": content_digest(flac)}
        return {"samples": len(audio), "gain": gain, **stored}
