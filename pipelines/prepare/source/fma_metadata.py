"""FMA's `tracks.csv`: the official split, the licence and the genre of each track."""

import csv
import io
import sys
import zipfile
from typing import IO

from pipelines.prepare.source.layouts import Labels
from pipelines.storage import StorageError, StoragePath
from tsmnet.errors import TsmnetError, first_line

NAMES = ("fma_metadata/tracks.csv", "tracks.csv", "fma_metadata.zip")
SPLIT_NAMES = {"training": "train", "validation": "validation", "test": "test"}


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
        tracks[int(row[0])] = Labels(row[0].zfill(6), split, True, licence or None, genre or None)
    return tracks
