"""Second pass: segments are dealt to shards by a hash of their keys, and copied there.

A shard is named after its content, so it never changes once written, and a rerun can tell by
the name whether it is still wanted.
"""

import hashlib
import io
import json
import re
import tarfile
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.corpus import DESCRIPTION, MANIFEST, SPLITS, TAR_BLOCK
from pipelines.prepare.segments import content_digest
from pipelines.prepare.splits import stable_fraction
from pipelines.storage import LocalPlace, Place
from pipelines.tables import iterate_rows
from tsmnet.audio.names import without_suffix
from tsmnet.errors import TsmnetError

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


def segment_key(source: str, index: int) -> str:
    """ASCII without dots, as WebDataset needs; the digest keeps like names apart."""
    words = re.sub(r"[^A-Za-z0-9]+", "_", without_suffix(source)).strip("_")[-40:]
    digest = hashlib.blake2b(source.encode(), digest_size=8).hexdigest()
    return f"{words or 'audio'}-{digest}-{index:04d}"


def deal(segments: pa.Table, shard_bytes: float) -> Iterator[tuple[Shard, pa.Table]]:
    """Each shard with its rows of the manifest. `shard` in `segments` is where each is now."""
    for split in SPLITS:
        table = segments.filter(pc.field("split") == split)
        if not len(table):
            continue
        fractions = np.fromiter((stable_fraction(key.as_py()) for key in table["key"]), float)
        total = pc.sum(table["size"]).as_py() + SAMPLE_OVERHEAD * len(table)
        order, count = np.argsort(fractions), max(1, round(total / shard_bytes))
        edges = np.searchsorted(fractions[order], np.arange(1, count) / count)
        table = table.combine_chunks()
        for number, rows in enumerate(np.split(order, edges)):
            if len(rows):
                yield _lay_out(f"{split}/{number:06d}", table.take(rows))


def _lay_out(prefix: str, table: pa.Table) -> tuple[Shard, pa.Table]:
    members, offsets, position, digest = [], [], 0, hashlib.sha256()
    for row in iterate_rows(table):
        description = json.dumps({name: row[name] for name in DESCRIPTION.names}).encode()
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

    corpus: Place
    scratch: Place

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
        if isinstance(self.corpus, LocalPlace):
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
        if content_digest(flac) != member.digest:
            raise TsmnetError(f"{file} is damaged; delete it and run the command again")
        return flac


def _add(tar: tarfile.TarFile, name: str, content: bytes) -> None:
    header = tarfile.TarInfo(name)
    header.size = len(content)
    tar.addfile(header, io.BytesIO(content))
