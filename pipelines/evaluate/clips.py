"""Chooses the clips of an evaluation, from a folder or from a corpus's test split."""

import io
import itertools
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import soundfile

from pipelines.corpus import STATE_FILE, Corpus
from pipelines.prepare.splits import stable_fraction
from pipelines.storage import Place
from pipelines.tables import storable
from tsmnet.arrays import Audio
from tsmnet.audio.decode import AudioReader
from tsmnet.audio.names import is_litter, is_named_as_audio
from tsmnet.errors import AudioError, TsmnetError

LATEST_START, SHORTEST = 60, 0.3  # seconds


@dataclass(frozen=True)
class Excerpt:
    audio: Audio
    rate: int
    start: int
    whole_length: int


@dataclass(frozen=True)
class Clip:
    name: str
    dataset: str
    file: Place
    stamp: str
    span: tuple[int, int] | None = None  # of its FLAC within a shard

    def read(self, seconds: float) -> Excerpt:
        """From the middle, because recordings tend to start quietly."""
        if self.span:
            flac = io.BytesIO(self.file.read(*self.span))
            audio, rate = soundfile.read(flac, dtype="float32", always_2d=True)
            start = max(0, (len(audio) - round(seconds * rate)) // 2)
            excerpt = Excerpt(
                audio[start:][: round(seconds * rate)].T.copy(), rate, start, len(audio)
            )
        else:
            excerpt = read_excerpt(self.file, None, seconds)
        if excerpt.audio.shape[1] < SHORTEST * excerpt.rate or not np.ptp(excerpt.audio) > 1e-4:
            raise AudioError(f"{self.file}: silent, or too short to measure")
        return excerpt


def read_excerpt(file: Place, start_seconds: float | None, seconds: float) -> Excerpt:
    """Decodes to the end, for the length, and keeps only the excerpt."""
    with file.local_copy() as path, AudioReader(path, str(file)) as reader:
        rate, parts = reader.info.sample_rate, []
        if start_seconds is None:
            start_seconds = min(max(0, ((reader.info.seconds or 0) - seconds) // 2), LATEST_START)
        start, stop = round(start_seconds * rate), round((start_seconds + seconds) * rate)
        for block in reader.blocks():
            first = reader.samples - block.shape[1]
            parts.append(block[:, max(0, start - first) : max(0, stop - first)].copy())
        return Excerpt(np.concatenate(parts, 1), rate, start, reader.samples)


def choose_clips(source: Place, most: int, leave_out: list[Place]) -> list[Clip]:
    """A stable random choice that takes from the datasets, or top folders, in turn."""
    source.check()
    clips = _test_split(source) if (source / STATE_FILE).stat() else _files(source, leave_out)
    datasets = defaultdict(list)
    for clip in sorted(clips, key=lambda clip: stable_fraction(clip.name)):
        datasets[clip.dataset].append(clip)
    in_turn = filter(None, itertools.chain(*itertools.zip_longest(*datasets.values())))
    return sorted(itertools.islice(in_turn, most), key=lambda clip: clip.name)


def _files(source: Place, leave_out: list[Place]) -> list[Clip]:
    if (entry := source.stat()) and is_named_as_audio(source.name):
        return [Clip(storable(source.name), storable(source.parent.name), source, entry.stamp)]
    inner = tuple(f"{path}/" for place in leave_out if (path := place.below(source)))
    clips = []
    for name, _, stamp in source.walk():
        if is_named_as_audio(name) and not is_litter(name) and not name.startswith(inner):
            dataset = name.partition("/")[0] if "/" in name else source.name
            clips.append(Clip(storable(name), storable(dataset), source / name, stamp))
    if not clips:
        raise TsmnetError(f"{source}: found no audio files and no prepared corpus there")
    return clips


def _test_split(source: Place) -> list[Clip]:
    """One segment of each recording: segments of the same one are not independent."""
    rows = sorted(Corpus.open(source).split("test").to_pylist(), key=lambda row: row["samples"])
    if not rows:
        raise TsmnetError(f"{source} has no recordings in its test split; name a folder of audio")
    return [
        Clip(
            name,
            source.name,
            source / row["shard"],
            row["digest"],
            (row["offset"], row["offset"] + row["size"]),
        )
        for name, row in {row["source"]: row for row in rows}.items()
    ]
