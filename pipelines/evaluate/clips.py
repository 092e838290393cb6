"""Chooses the clips of an evaluation, from a folder or from a corpus's test split."""

import io
import itertools
from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import soundfile

from pipelines.data.corpus import (
    STATE_FILE,
    Corpus,
    content_digest,
    damaged_shard,
    read_shard,
    stable_fraction,
)
from pipelines.data.snapshots import pinned
from pipelines.storage import StoragePath
from pipelines.storage.tables import storable
from tsmnet.arrays import Audio
from tsmnet.audio.names import is_litter, is_named_as_audio
from tsmnet.audio.read.decode import AudioReader
from tsmnet.errors import AudioError, TsmnetError

LATEST_START = 60  # seconds into a recording
SHORTEST = 0.3  # seconds that can be measured


@dataclass(frozen=True)
class Excerpt:
    audio: Audio
    sample_rate: int
    start: int
    whole_length: int


@dataclass(frozen=True)
class Clip:
    name: str
    dataset: str
    file: StoragePath
    stamp: str
    span: tuple[str, int, int] | None = None  # a shard and its FLAC there, if `file` is a corpus

    def read(self, seconds: float) -> Excerpt:
        """From the middle, because recordings tend to start quietly."""
        if self.span:
            flac = read_shard(self.file, *self.span)
            if content_digest(flac) != self.stamp:
                raise damaged_shard(self.file / self.span[0])
            audio, sample_rate = soundfile.read(io.BytesIO(flac), dtype="float32", always_2d=True)
            start = max(0, (len(audio) - round(seconds * sample_rate)) // 2)
            excerpt = Excerpt(
                audio[start:][: round(seconds * sample_rate)].T.copy(),
                sample_rate,
                start,
                len(audio),
            )
        else:
            excerpt = read_excerpt(self.file, None, seconds)
        if (
            excerpt.audio.shape[1] < SHORTEST * excerpt.sample_rate
            or not np.ptp(excerpt.audio) > 1e-4
        ):
            where = f"{self.name} in {self.file}" if self.span else self.file
            raise AudioError(f"{where}: silent, or too short to measure")
        return excerpt


def read_excerpt(file: StoragePath, start_seconds: float | None, seconds: float) -> Excerpt:
    """Decodes to the end, for the length, and keeps only the excerpt."""
    with file.local_copy() as path, AudioReader(path, str(file)) as reader:
        sample_rate = reader.info.sample_rate
        parts = []
        if start_seconds is None:
            start_seconds = min(max(0, ((reader.info.seconds or 0) - seconds) // 2), LATEST_START)
        start, stop = (
            round(start_seconds * sample_rate),
            round((start_seconds + seconds) * sample_rate),
        )
        for block in reader.blocks():
            first = reader.samples - block.shape[1]
            parts.append(block[:, max(0, start - first) : max(0, stop - first)].copy())
        return Excerpt(np.concatenate(parts, 1), sample_rate, start, reader.samples)


def held_still(source: StoragePath, report: StoragePath) -> AbstractContextManager[object]:
    """Keeps a corpus's test split readable, whatever prepare does to it meanwhile."""
    source.check()
    return pinned(source, ["test"], report) if (source / STATE_FILE).stat() else nullcontext()


def choose_clips(source: StoragePath, most: int, leave_out: list[StoragePath]) -> list[Clip]:
    """A stable random choice that takes from the datasets, or top folders, in turn."""
    clips = _test_split(source) if (source / STATE_FILE).stat() else _files(source, leave_out)
    datasets = defaultdict(list)
    for clip in sorted(clips, key=lambda clip: stable_fraction(clip.name)):
        datasets[clip.dataset].append(clip)
    in_turn = filter(None, itertools.chain(*itertools.zip_longest(*datasets.values())))
    return sorted(itertools.islice(in_turn, most), key=lambda clip: clip.name)


def _files(source: StoragePath, leave_out: list[StoragePath]) -> list[Clip]:
    if (entry := source.stat()) and is_named_as_audio(source.name):
        return [Clip(storable(source.name), storable(source.parent.name), source, entry.stamp)]
    inner = tuple(f"{path}/" for folder in leave_out if (path := folder.below(source)))
    clips = []
    for name, _, stamp, _ in source.walk():
        if is_named_as_audio(name) and not is_litter(name) and not name.startswith(inner):
            dataset = name.partition("/")[0] if "/" in name else source.name
            clips.append(Clip(storable(name), storable(dataset), source / name, stamp))
    if not clips:
        raise TsmnetError(f"{source}: found no audio files and no prepared corpus there")
    return clips


def _test_split(source: StoragePath) -> list[Clip]:
    """One segment of each recording: segments of the same one are not independent."""
    rows = sorted(Corpus.open(source).split("test").to_pylist(), key=lambda row: row["samples"])
    if not rows:
        raise TsmnetError(f"{source} has no recordings in its test split; name a folder of audio")
    return [
        Clip(
            name,
            source.name,
            source,
            row["digest"],
            (row["shard"], row["offset"], row["offset"] + row["size"]),
        )
        for name, row in {_clip_name(row): row for row in rows}.items()
    ]


def _clip_name(row: dict[str, Any]) -> str:
    """Two sources of a corpus can use one name."""
    return f"{row['source']} (source {row['origin']})" if row["origin"] else str(row["source"])
