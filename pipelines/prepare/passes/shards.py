"""Second pass: segments are dealt to shards by a hash of their keys, and copied there.

A shard is named after its content, so it never changes once written, and a rerun can tell by
the name whether it is still wanted. New segments go to new shards.
"""

import hashlib
import io
import json
import re
import tarfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import groupby
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.data.corpus import (
    DESCRIPTION,
    MANIFEST,
    SPLITS,
    TAR_BLOCK,
    content_digest,
    damaged_shard,
    stable_fraction,
)
from pipelines.storage import LocalPath, StoragePath
from pipelines.storage.tables import iterate_rows
from tsmnet.audio.names import without_suffix
from tsmnet.errors import TsmnetError
from tsmnet.paths.base import STATE_FOLDER

SHARD_NAME = re.compile(r"\d{6}-[0-9a-f]{12}\.tar")
SAMPLE_OVERHEAD = 3.5 * TAR_BLOCK  # two headers, the JSON and padding
PARALLEL_READS = 16


class Member(NamedTuple):
    key: str
    description: bytes
    file: str  # a pack or an older shard, below the corpus
    offset: int
    size: int
    digest: str


@dataclass(frozen=True)
class Shard:
    name: str
    size: int
    members: list[Member]


@dataclass(frozen=True)
class Check:
    """Asks a worker to compare a stored shard with what the manifest says of it."""

    shard: Shard


@dataclass(frozen=True)
class Damage:
    shard: str
    digests: list[str]  # of the segments whose audio is lost; none if only what is between them


def key_stem(source: str, salt: str = "") -> str:
    """ASCII without dots, as WebDataset needs; the digest keeps like names apart."""
    words = re.sub(r"[^A-Za-z0-9]+", "_", without_suffix(source)).strip("_")[-40:]
    digest = hashlib.blake2b(f"{salt}{source}".encode(), digest_size=8).hexdigest()
    return f"{words or 'audio'}-{digest}"


def segment_key(stem: str, index: int) -> str:
    return f"{stem}-{index:04d}"


def same_rows(old: pa.Table, new: pa.Table) -> np.ndarray:
    """For each row of `old`, the row of `new` that a shard would store alike, or else -1."""
    found = pc.index_in(old["key"], value_set=new["key"].combine_chunks())
    is_same = pc.is_valid(found)
    for name in (*DESCRIPTION.names[1:], "digest", "labels"):
        before, after = old[name], new[name].take(found)
        are_null = pc.and_(pc.is_null(before), pc.is_null(after))
        is_same = pc.and_(is_same, pc.coalesce(pc.equal(before, after), are_null))
    return np.asarray(pc.if_else(is_same, found, -1).to_numpy(), np.int64)


def arrange(
    segments: pa.Table, old: pa.Table, shard_bytes: float
) -> Iterator[tuple[Shard, pa.Table]]:
    """Each shard with its rows of the manifest. `shard` in `segments` is where each is now.

    Segments stay where the `old` manifest has them, so a shard changes only if one of them goes.
    """
    segments = segments.combine_chunks()
    same = same_rows(old, segments)
    next_number = dict.fromkeys(SPLITS, 0)
    for name, rows in _runs_of_rows(old):
        split, number = name.partition("/")[0], int(name.partition("/")[2][:6])
        next_number[split] = max(next_number[split], number + 1)
        if len(staying := same[rows][same[rows] >= 0]):
            yield _lay_out(f"{split}/{number:06d}", segments.take(staying))
    is_new = np.ones(len(segments), bool)
    is_new[same[same >= 0]] = False
    for split in SPLITS:
        table = segments.filter(pc.and_(pc.equal(segments["split"], split), pa.array(is_new)))
        for number, dealt in enumerate(_deal(table, shard_bytes), next_number[split]):
            if len(dealt):
                yield _lay_out(f"{split}/{number:06d}", table.take(dealt))


def stored_shards(manifest: pa.Table) -> Iterator[Shard]:
    for name, rows in _runs_of_rows(manifest):
        yield _lay_out(name.rpartition("-")[0], manifest[rows])[0]


def _runs_of_rows(manifest: pa.Table) -> Iterator[tuple[str, slice]]:
    """A manifest lists one shard after another."""
    start = 0
    for name, rows in groupby(row["shard"] for row in iterate_rows(manifest.select(["shard"]))):
        stop = start + sum(1 for _ in rows)
        yield name, slice(start, stop)
        start = stop


def _deal(table: pa.Table, shard_bytes: float) -> list[np.ndarray]:
    fractions = np.fromiter((stable_fraction(key.as_py()) for key in table["key"]), float)
    total = (pc.sum(table["size"]).as_py() or 0) + SAMPLE_OVERHEAD * len(table)
    order = np.argsort(fractions)
    count = max(1, round(total / shard_bytes))
    return np.split(order, np.searchsorted(fractions[order], np.arange(1, count) / count))


def _lay_out(prefix: str, table: pa.Table) -> tuple[Shard, pa.Table]:
    members = []
    offsets = []
    position = 0
    digest = hashlib.sha256()
    for row in iterate_rows(table.drop_columns(["origin", "group"])):
        labels = {"labels": json.loads(row["labels"])} if row["labels"] else {}
        description = json.dumps({name: row[name] for name in DESCRIPTION.names} | labels).encode()
        members.append(
            Member(row["key"], description, row["shard"], row["offset"], row["size"], row["digest"])
        )
        digest.update(description + row["digest"].encode())
        offsets.append(position + TAR_BLOCK)
        position += 2 * TAR_BLOCK + _padded(row["size"]) + _padded(len(description))
    name = f"{prefix}-{digest.hexdigest()[:12]}.tar"
    moved = {"shard": pa.repeat(name, len(table)), "offset": pa.array(offsets)}
    manifest = pa.table(
        [moved.get(column, table[column]) for column in MANIFEST.names], MANIFEST.names
    )
    return Shard(name, _padded(position + 2 * TAR_BLOCK, tarfile.RECORDSIZE), members), manifest


def _padded(size: int, unit: int = TAR_BLOCK) -> int:
    return -(-size // unit) * unit


@dataclass(frozen=True)
class ShardWriter:
    """Writes with tarfile: webdataset's writer would load torch into every worker."""

    corpus: StoragePath
    scratch: StoragePath

    def __call__(self, shards: Iterable[Shard]) -> int:
        written = 0
        for shard in shards:
            with self.scratch.scratch() as folder:
                with tarfile.open(folder / "shard", "w", format=tarfile.USTAR_FORMAT) as tar:
                    for member, flac in zip(shard.members, self._audio(shard), strict=True):
                        _add(tar, f"{member.key}.flac", flac)
                        _add(tar, f"{member.key}.json", member.description)
                (self.corpus / shard.name).publish(folder / "shard")
            written += 1
        return written

    def _audio(self, shard: Shard) -> Iterator[bytes]:
        if isinstance(self.corpus, LocalPath):
            yield from map(self._read, shard.members)
            return
        with ThreadPoolExecutor(PARALLEL_READS) as threads:
            for start in range(0, len(shard.members), 4 * PARALLEL_READS):
                yield from threads.map(
                    self._read, shard.members[start : start + 4 * PARALLEL_READS]
                )

    def _read(self, member: Member) -> bytes:
        file = self.corpus / member.file
        flac = file.read(member.offset, member.offset + member.size)
        if content_digest(flac) == member.digest:
            return flac
        if member.file.startswith(STATE_FOLDER):
            raise TsmnetError(f"{file} is damaged; delete it and run the command again")
        raise damaged_shard(file)


def _add(tar: tarfile.TarFile, name: str, content: bytes) -> None:
    tar.addfile(_header(name, len(content)), io.BytesIO(content))


def _header(name: str, size: int) -> tarfile.TarInfo:
    header = tarfile.TarInfo(name)
    header.size = size
    return header


@dataclass(frozen=True)
class ShardChecker:
    corpus: StoragePath

    def __call__(self, checks: Iterable[Check]) -> list[Damage]:
        return [damage for check in checks if (damage := self._check(check.shard))]

    def _check(self, shard: Shard) -> Damage | None:
        """Every byte counts: other programs read the headers and the JSON too."""
        lost = []
        is_intact = True
        with (self.corpus / shard.name).open() as file:
            for member in shard.members:
                flac, is_flac_framed = _read_member(file, f"{member.key}.flac", member.size)
                text, is_text_framed = _read_member(
                    file, f"{member.key}.json", len(member.description)
                )
                if content_digest(flac) != member.digest:
                    lost.append(member.digest)
                is_intact &= is_flac_framed and is_text_framed and text == member.description
            is_intact &= bytes(max(0, shard.size - file.tell())) == file.read()
        return None if is_intact and not lost else Damage(shard.name, lost)


def _read_member(file: BinaryIO, name: str, size: int) -> tuple[bytes, bool]:
    """Its content, and whether the header and the padding are as they were written."""
    header, content, padding = (file.read(n) for n in (TAR_BLOCK, size, _padded(size) - size))
    expected = _header(name, size).tobuf(tarfile.USTAR_FORMAT)
    return content, header == expected and not padding.strip(b"\0")
