"""What each corpus's names and tables say: which files belong to it, and what is known of each."""

import csv
import io
import re
import sys
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO

from pipelines.storage import StorageError, StoragePath
from tsmnet.audio.names import is_named_as_audio, without_suffix
from tsmnet.errors import TsmnetError, first_line
from tsmnet.labels.fields import Row

CC_BY = "CC BY 4.0"
MUSICNET_TEST = {"1759", "1819", "2106", "2191", "2298", "2303", "2382", "2416", "2556", "2628"}
TITLES = {"fma": "FMA", "musicnet": "MusicNet", "vctk": "VCTK", "folder": "audio"}
PATTERNS = {
    "fma": re.compile(r"(?:^|/)(\d{6})\.\w+$"),
    "musicnet": re.compile(r"(?:^|(?:train|test)_data/)(\d{4})\.\w+$"),
    "vctk": re.compile(r"(?:^|/)([ps]\d+)_\d+(?:_mic([12]))?\.\w+$"),
}
EXAMPLES = {
    "fma": "fma_small/000/000002.mp3",
    "musicnet": "musicnet/train_data/1727.wav",
    "vctk": "wav48_silence_trimmed/p225/p225_001_mic1.flac",
}
NAMES = ("fma_metadata/tracks.csv", "tracks.csv", "fma_metadata.zip")
FMA_FIELDS = {
    "title": ("track", "title"),
    "artist": ("artist", "name"),
    "album": ("album", "title"),
    "composer": ("track", "composer"),
    "language": ("track", "language_code"),
    "genres": ("track", "genres"),
    "tags": ("track", "tags"),
}
SPLIT_NAMES = {"training": "train", "validation": "validation", "test": "test"}


@dataclass(frozen=True, slots=True)
class Labels:
    group: str  # recordings of one group share a split
    split: str | None = None  # the official one
    folder: str | None = field(default=None, kw_only=True)  # whose name gave that
    may_be_test: bool = True  # False where the official test set is complete
    licence: str | None = None
    genre: str | None = None
    speaker: str | None = None
    rows: Sequence[Row] = field(default=(), kw_only=True, compare=False)  # all else, for its JSON


@dataclass(frozen=True)
class Layout:
    corpus: str
    microphone: str = "1"
    tracks: Mapping[int, Labels] = field(default_factory=dict)  # FMA's metadata
    group_by: str = "file"  # or folder; only for the corpus `folder`

    def labels(self, name: str) -> Labels | None:
        """None for a file that is no part of the corpus."""
        if self.corpus == "folder":
            return self.labels_by_path(name)
        if not is_named_as_audio(name) or not (match := PATTERNS[self.corpus].search(name)):
            return None
        if self.corpus == "fma":
            return self.tracks.get(int(match[1]), Labels(match[1]))
        if self.corpus == "musicnet":
            is_test = match[1] in MUSICNET_TEST or "test_data/" in name
            return Labels(match[1], "test" if is_test else None, False, CC_BY, "Classical")
        return Labels(match[1], licence=CC_BY, speaker=match[1])

    def labels_by_path(self, path: str) -> Labels:
        """For the corpus `folder`, in which a recording's place is all that is known of it."""
        if self.group_by == "file":
            return Labels(without_suffix(path))
        folder = path.rpartition("/")[0]
        return Labels(folder, speaker=folder or None)

    def is_other_microphone(self, name: str) -> bool:
        match = PATTERNS["vctk"].search(name) if self.corpus == "vctk" else None
        return bool(match and match[2] and self.microphone not in (match[2], "both"))

    def mismatch(self, found: str | None) -> str:
        """Why a source whose first file is `found` has nothing of this corpus."""
        if found is None:
            return "it holds no files"
        if not is_named_as_audio(found):
            return f"it holds no audio, only files such as {found}"
        if self.is_other_microphone(found):
            return f"it has no recordings from microphone {self.microphone}; see --microphone"
        likely = next((name for name, rule in PATTERNS.items() if rule.search(found)), "folder")
        return (
            f"it holds {TITLES[likely]} files such as {found}, but {TITLES[self.corpus]} has names"
            f" like {EXAMPLES[self.corpus]}; try `tsmnet prepare {likely}`"
        )


def find_metadata(*folders: StoragePath) -> StoragePath | None:
    for candidate in (folder / name for folder in folders for name in NAMES):
        try:
            if candidate.stat():
                return candidate
        except (StorageError, ValueError):  # above what the credentials or the bucket cover
            continue
    return None


def read_tracks(location: StoragePath) -> dict[int, Labels]:
    """From the CSV file, a folder that holds it, or `fma_metadata.zip`."""
    file = location if location.stat() else find_metadata(location)
    if file is None:
        raise TsmnetError(f"{location}: found no tracks.csv or fma_metadata.zip there")
    try:
        with file.open() as raw:
            is_zip = file.name.lower().endswith(".zip")
            stream = zipfile.ZipFile(raw).open(NAMES[0]) if is_zip else raw  # noqa: SIM115
            return _parse(io.TextIOWrapper(stream, "utf-8-sig", "replace", newline=""))
    except (zipfile.BadZipFile, csv.Error, KeyError, ValueError, OSError, EOFError) as error:
        raise TsmnetError(f"{file} is not FMA's metadata: {first_line(error)}") from None


def _parse(text: IO[str]) -> dict[int, Labels]:
    csv.field_size_limit(sys.maxsize)  # artists' biographies
    rows = csv.reader(text)
    columns = list(zip(next(rows, []), next(rows, []), strict=False))
    if ("set", "split") not in columns:
        raise ValueError("its two header rows have no column (set, split)")
    tracks = {}
    for row in rows:
        if not any(row) or row[0] == "track_id":
            continue
        cells = dict(zip(columns, row, strict=False))
        if not row[0].isdigit() or cells.get(("set", "split")) not in SPLIT_NAMES:
            raise ValueError(f"line {rows.line_num} lacks a track id or a split")
        licence, genre = (sys.intern(cells.get(("track", c), "")) for c in ("license", "genre_top"))
        split = SPLIT_NAMES[cells["set", "split"]]
        fields = {name: cell for name, column in FMA_FIELDS.items() if (cell := cells.get(column))}
        known = (row[0].zfill(6), split, True, licence or None, genre or None)
        tracks[int(row[0])] = Labels(*known, rows=[{"track_id": int(row[0]), **fields}])
    return tracks
