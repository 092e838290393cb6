"""The ledger of a catalog: a row for each output."""

from enum import StrEnum

import pyarrow as pa

from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.work.ledger import Ledger
from tsmnet.paths.base import STATE_FOLDER

LEDGER = pa.schema(
    {
        "output": pa.string(),
        "source": pa.string(),
        "fingerprint": pa.string(),
        "model_version": pa.string(),
        "speed": pa.float64(),
        "status": pa.string(),
        "error": pa.string(),
        "notes": pa.list_(pa.string()),
        "source_seconds": pa.float64(),
        "output_seconds": pa.float64(),
        "work_seconds": pa.float64(),
        "output_size": pa.int64(),
        "output_stamp": pa.string(),
        "source_digest": pa.string(),  # null in version 1
        "model_digest": pa.string(),  # null from releases before 0.3
        "source_stamp": pa.string(),  # likewise
        # Null from releases before 0.4:
        "output_digest": pa.string(),
        "output_inode_stamp": pa.int64(),
        "source_inode_stamp": pa.int64(),
        "runs_into": pa.string(),  # the name of the next track, if they were stretched as one
        "code_version": pa.string(),
        "code_digest": pa.string(),
    }
)


class Status(StrEnum):
    """As the ledger spells it."""

    DONE = "done"
    FAILED = "failed"
    SKIPPED = "skipped"  # not audio
    PUBLISHING = "publishing"  # about to be moved into place


def catalog_ledger(destination: StoragePath) -> Ledger:
    return Ledger(destination / STATE_FOLDER, LEDGER, Format.CATALOG_LEDGER)
