"""Tells a run that was copied from one that was renamed, by whether the original is still there."""

import socket
from contextlib import suppress
from typing import Any

from pipelines.data.snapshots import Pin, Snapshot, read_pins
from pipelines.storage import LocalPath, StorageError, StoragePath, storage_path
from pipelines.storage.checkpoint_files import RUN_FILE
from pipelines.storage.tables import DamagedError, read_document


def place_of(out: StoragePath) -> dict[str, str]:
    """For `run.json`."""
    return {"location": out.url, "host": socket.gethostname()}


def find_original(
    out: StoragePath, stored: dict[str, Any], snapshots: list[Snapshot]
) -> StoragePath | None:
    """The other folder that has the same MLflow run. Pins lead to one that was not recorded."""
    places = [pin.holder for snapshot in snapshots for pin in _other_pins(out, snapshot)]
    for url in [stored["location"]] if stored["location"] else places:
        place = storage_path(url)
        with suppress(StorageError, DamagedError):
            there = read_document(place / RUN_FILE)
            is_itself = (place / RUN_FILE).is_same_file(out / RUN_FILE)
            if there and not is_itself and there["mlflow_run"] == stored["mlflow_run"]:
                return place
    return None


def release_old_pins(out: StoragePath, stored: dict[str, Any], snapshots: list[Snapshot]) -> None:
    """Those under a name that the run no longer has."""
    is_same_host = stored["host"] == socket.gethostname()
    for snapshot in snapshots:
        for pin in _other_pins(out, snapshot):
            holder = storage_path(pin.holder)
            # A path that is missing here may still be there on another machine.
            is_ours = is_same_host and pin.holder == stored["location"]
            can_be_seen = isinstance(snapshot.corpus, LocalPath) and not stored["location"]
            with suppress(StorageError):
                if (is_ours or can_be_seen) and not (holder / RUN_FILE).stat():
                    snapshot.release(holder)


def _other_pins(out: StoragePath, snapshot: Snapshot) -> list[Pin]:
    with suppress(StorageError, DamagedError):
        pins = read_pins(snapshot.corpus)
        return [p for p in pins if p.snapshot.token == snapshot.token and p.holder != str(out)]
    return []
