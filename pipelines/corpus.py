"""The prepared corpus format, and how to open a finished one."""

import io
import tarfile
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.storage import Place
from pipelines.tables import read_document, read_table
from tsmnet.errors import TsmnetError

SPLITS = ("train", "validation", "test")
STATE_FILE, MANIFEST_FILE, REJECTS_FILE = "corpus.json", "manifest.parquet", "rejects.parquet"
TAR_BLOCK = 512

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
    ]
)
REJECTS = pa.schema({"source": pa.string(), "reason": pa.string(), "detail": pa.string()})


@dataclass(frozen=True)
class Span:
    """Neighbouring samples of one shard: bytes that are a tar stream by themselves."""

    shard: Place
    start: int
    stop: int | None
    count: int

    def samples(self) -> list[dict[str, Any]]:
        from webdataset.tariterators import group_by_keys, tar_file_expander

        try:
            stream = io.BytesIO(self.shard.read(self.start, self.stop))
            samples = list(group_by_keys(tar_file_expander([{"url": "", "stream": stream}])))
        except (FileNotFoundError, tarfile.TarError, ValueError):
            samples = []
        if sum("flac" in sample for sample in samples) != self.count:
            raise TsmnetError(f"{self.shard} is missing or damaged; run `tsmnet prepare` again")
        return samples


@dataclass(frozen=True)
class Corpus:
    place: Place
    sample_rate: int
    fingerprint: str

    @classmethod
    def open(cls, place: Place) -> "Corpus":
        place.check()
        state = read_document(place / STATE_FILE)
        if state is None:
            raise TsmnetError(
                f"{place} is not a prepared corpus (it has no {STATE_FILE});"
                " make one with `tsmnet prepare`"
            )
        if not state["finished"]:
            raise TsmnetError(f"{place} is half prepared; to finish it, run: {state['command']}")
        return cls(place, state["settings"]["sample_rate"], state["fingerprint"])

    @cached_property
    def manifest(self) -> pa.Table:
        return read_table(self.place / MANIFEST_FILE)

    def split(self, name: str) -> pa.Table:
        return self.manifest.filter(pc.field("split") == name)

    def spans(self, split: str, most_samples: int) -> list[Span]:
        """The split, cut into runs of about equal numbers of samples."""
        shards = (
            self.split(split).group_by("shard", use_threads=False).aggregate([("offset", "list")])
        )
        spans = []
        for shard in shards.to_pylist():
            starts = [offset - TAR_BLOCK for offset in shard["offset_list"]]
            parts, file = -(-len(starts) // most_samples), self.place / shard["shard"]
            for first, last in pairwise(len(starts) * part // parts for part in range(parts + 1)):
                stop = starts[last] if last < len(starts) else None
                spans.append(Span(file, starts[first], stop, last - first))
        return spans
