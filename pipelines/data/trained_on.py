"""Which audio a model trained on: the digests of its corpora's training segments.

The list lies beside the model, and is no part of its identity.
"""

import io
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.data.corpus import STATE_FILE, Corpus
from pipelines.storage.tables import read_document
from pipelines.tracking import registry
from pipelines.tracking.model_source import PinnedModel, is_checkpoint, model_path
from tsmnet.errors import ModelError, first_line
from tsmnet.models.loading import built_in_models
from tsmnet.paths.base import STATE_FOLDER

TRAINED_ON_FILE = "trained-on.parquet"
SCHEMA = pa.schema(
    {"digest": pa.string(), "sample_rate": pa.int32(), "segment_seconds": pa.float64()}
)


@dataclass(frozen=True)
class TrainedOn:
    table: pa.Table

    @classmethod
    def of(cls, corpus: Corpus) -> "TrainedOn":
        digests = pc.unique(corpus.split("train")["digest"])
        settings = (read_document(corpus.root / STATE_FILE) or {})["settings"]
        columns = [pa.repeat(settings[name], len(digests)) for name in SCHEMA.names[1:]]
        return cls(pa.table([digests, *columns], SCHEMA.names).cast(SCHEMA))

    @classmethod
    def parse(cls, content: bytes, name: str) -> "TrainedOn":
        try:
            return cls(pq.read_table(io.BytesIO(content), columns=SCHEMA.names).cast(SCHEMA))
        except (pa.ArrowException, OSError) as error:
            raise ModelError(f"{name}: {TRAINED_ON_FILE} is damaged: {first_line(error)}") from None

    @classmethod
    def together(cls, parts: Iterable["TrainedOn"]) -> "TrainedOn":
        whole = pa.concat_tables(itertools.chain([SCHEMA.empty_table()], (p.table for p in parts)))
        return cls(whole.group_by(SCHEMA.names).aggregate([]).sort_by("digest"))

    @property
    def content(self) -> bytes:
        buffer = io.BytesIO()
        pq.write_table(self.table, buffer, compression="zstd")
        return buffer.getvalue()

    @cached_property
    def cuts(self) -> list[tuple[int, float]]:
        """The sample rates and segment lengths that the digests were made with."""
        rows = self.table.group_by(SCHEMA.names[1:]).aggregate([]).to_pylist()
        return [(row["sample_rate"], row["segment_seconds"]) for row in rows]

    def among(self, digests: Iterable[str]) -> set[str]:
        wanted = pa.array(list(digests), pa.string())
        return set(self.table["digest"].filter(pc.is_in(self.table["digest"], wanted)).to_pylist())


def read_trained_on(model: PinnedModel) -> dict[str, bytes]:
    """The file that lists what it trained on, by name, if it has one."""
    name = model.version
    if name in built_in_models():
        return {}
    if name.startswith("models:"):
        return registry.download_beside(registry.find_version(name), TRAINED_ON_FILE)
    path = model_path(name)
    folder = path.parent.parent / STATE_FOLDER if is_checkpoint(path) else path
    file = folder / TRAINED_ON_FILE
    return {TRAINED_ON_FILE: file.read()} if folder.is_folder() and file.stat() else {}
