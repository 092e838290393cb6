"""The prepared corpus format, and how to open a finished one."""

import hashlib
import io
import tarfile
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.data.migrations import migrated_state, migrated_table
from pipelines.storage import StoragePath
from pipelines.storage.tables import ROWS_A_GROUP, read_document, read_table
from tsmnet.errors import TsmnetError
from tsmnet.paths.base import STATE_FOLDER

SPLITS = ("train", "validation", "test")
STATE_FILE = "corpus.json"
MANIFEST_FILE = "manifest.parquet"
REJECTS_FILE = "rejects.parquet"
RETIRED = f"{STATE_FOLDER}/retired"  # shards that have left the corpus, but that a job still reads
STRETCHED = "stretched"  # the kind of corpus that a catalog job writes
TAR_BLOCK = 512
SILENCE = 1e-4  # a peak of -80 dBFS
HOW_TO_REPAIR = "repeat the `tsmnet prepare` command that made the corpus, with --verify"

# The columns up to `speaker` are also each sample's KEY.json.
DESCRIPTION = pa.schema(
    {
        "key": pa.string(),
        "source": pa.string(),
        "split": pa.string(),
        "start": pa.int64(),
        "samples": pa.int64(),
        "sample_rate": pa.int32(),
        "gain": pa.float64(),
        "truncated": pa.bool_(),
        "licence": pa.string(),
        "genre": pa.string(),
        "speaker": pa.string(),
    }
)
MANIFEST = pa.schema(
    [
        *DESCRIPTION,
        ("shard", pa.string()),
        ("offset", pa.int64()),
        ("size", pa.int64()),
        ("digest", pa.string()),
        ("origin", pa.int32()),  # which SOURCE, counted from 0
        ("group", pa.string()),  # what its split was drawn for
        ("labels", pa.large_string()),  # as JSON; each sample's KEY.json has them too
    ]
)
REJECTS = pa.schema(
    {"source": pa.string(), "reason": pa.string(), "detail": pa.string(), "origin": pa.int32()}
)


def content_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


def corpus_fingerprint(manifest: pa.Table) -> str:
    """Of the audio and the splits, whatever the shards and the names."""
    digest = hashlib.blake2b(digest_size=12)
    for split in SPLITS:
        digests = manifest["digest"].filter(pc.equal(manifest["split"], split)).sort()
        digest.update(f"{split}:".encode())
        for start in range(0, len(digests), ROWS_A_GROUP):
            digest.update("".join(digests.slice(start, ROWS_A_GROUP).to_pylist()).encode())
    return digest.hexdigest()


def hours_by_split(manifest: pa.Table, sample_rate: int) -> dict[str, float]:
    totals = manifest.group_by("split").aggregate([("samples", "sum")]).to_pylist()
    hours = {row["split"]: row["samples_sum"] / (3600 * sample_rate) for row in totals}
    return {split: hours.get(split, 0.0) for split in SPLITS}


def read_manifest(corpus: StoragePath) -> pa.Table:
    return migrated_table(read_table(corpus / MANIFEST_FILE), MANIFEST)


def read_rejects(corpus: StoragePath) -> pa.Table:
    return migrated_table(read_table(corpus / REJECTS_FILE), REJECTS)


def read_state(corpus: StoragePath) -> dict[str, Any]:
    """Empty if there is none."""
    return migrated_state(read_document(corpus / STATE_FILE) or {})


def read_shard(corpus: StoragePath, shard: str, start: int, stop: int | None) -> bytes:
    try:
        return (corpus / shard).read(start, stop)
    except FileNotFoundError:
        return (corpus / RETIRED / shard).read(start, stop)


def damaged_shard(file: StoragePath) -> TsmnetError:
    return TsmnetError(f"{file} is missing or damaged; to repair it, {HOW_TO_REPAIR}")


@dataclass(frozen=True)
class Span:
    """Neighbouring samples of one shard: bytes that are a tar stream by themselves."""

    corpus: StoragePath
    shard: str
    start: int
    stop: int | None
    count: int
    digest: str  # of its samples' digests

    def samples(self) -> list[dict[str, Any]]:
        from webdataset.tariterators import group_by_keys, tar_file_expander

        try:
            stream = io.BytesIO(read_shard(self.corpus, self.shard, self.start, self.stop))
            samples = list(group_by_keys(tar_file_expander([{"url": "", "stream": stream}])))
        except (FileNotFoundError, tarfile.TarError, ValueError):
            samples = []
        digests = (content_digest(sample.get("flac", b"")) for sample in samples)
        if _joint_digest(digests) != self.digest:
            raise damaged_shard(self.corpus / self.shard)
        return samples


def _joint_digest(digests: Iterable[str]) -> str:
    return content_digest("".join(digests).encode())


@dataclass(frozen=True)
class Corpus:
    root: StoragePath
    sample_rate: int
    fingerprint: str
    hours: dict[str, float]  # by split

    @classmethod
    def open(cls, root: StoragePath) -> "Corpus":
        root.check()
        state = read_document(root / STATE_FILE)
        if state is None:
            raise TsmnetError(
                f"{root} is not a prepared corpus (it has no {STATE_FILE});"
                " make one with `tsmnet prepare`"
            )
        if not state["finished"]:
            raise TsmnetError(f"{root} is half prepared; to finish it, run: {state['command']}")
        return cls(root, state["settings"]["sample_rate"], state["fingerprint"], state["hours"])

    @cached_property
    def manifest(self) -> pa.Table:
        return read_manifest(self.root)

    def split(self, name: str) -> pa.Table:
        return self.manifest.filter(pc.field("split") == name)

    def spans(self, split: str, most_samples: int) -> list[Span]:
        """The split, cut into runs of about equal numbers of samples."""
        by_shard = self.split(split).group_by("shard", use_threads=False)
        shards = by_shard.aggregate([("offset", "list"), ("digest", "list")])
        spans = []
        for batch in shards.to_batches(1):
            (shard,) = batch.to_pylist()
            starts = [offset - TAR_BLOCK for offset in shard["offset_list"]]
            parts = -(-len(starts) // most_samples)
            for first, last in pairwise(len(starts) * part // parts for part in range(parts + 1)):
                stop = starts[last] if last < len(starts) else None
                digest = _joint_digest(shard["digest_list"][first:last])
                spans.append(
                    Span(self.root, shard["shard"], starts[first], stop, last - first, digest)
                )
        return spans


def stable_fraction(text: str) -> float:
    """From 0 to 1, evenly spread, and the same on every machine."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=6).digest()) / 2**48
