"""How the last job at a destination ended, kept there for `tsmnet status`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pipelines.storage import StorageError, StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import DamagedError, read_document, write_document
from tsmnet.errors import TsmnetError, describe_error
from tsmnet.paths.base import STATE_FOLDER, OutageError
from tsmnet.text.secrets import without_secrets

FILE = f"{STATE_FOLDER}/outcome.json"


class ItemsFailedError(TsmnetError):
    """The job got through all its items, and too many of them failed."""


@contextmanager
def recording_outcome(destination: StoragePath, mlflow_run: str | None) -> Iterator[dict[str, Any]]:
    """Yields the record, to which the job adds what its other files do not tell."""
    outcome: dict[str, Any] = {"mlflow_run": mlflow_run, "error": None, "has_failed": False}
    write_document(destination / FILE, begun := dict(outcome), Format.OUTCOME)
    try:
        yield outcome
    except OutageError:
        raise  # writing would wait as long again
    except Exception as error:
        outcome["error"] = without_secrets(describe_error(error))
        outcome["has_failed"] = not isinstance(error, ItemsFailedError)
        with suppress(StorageError, OSError):  # the disk may be full
            write_document(destination / FILE, outcome, Format.OUTCOME)
        raise
    if outcome != begun:
        write_document(destination / FILE, outcome, Format.OUTCOME)


def read_outcome(destination: StoragePath) -> dict[str, Any]:
    """Empty where only an earlier release has worked."""
    with suppress(DamagedError):  # a power cut can leave an empty file
        return read_document(destination / FILE) or {}
    return {}
