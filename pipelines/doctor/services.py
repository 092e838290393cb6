"""Whether the store and MLflow answer as jobs need them to, from every node."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial

from pipelines.console import count
from pipelines.doctor.findings import Findings
from pipelines.doctor.nodes import on_each_node
from pipelines.storage import LocalPath, StorageError, StoragePath
from pipelines.tracking import registry, runs
from tsmnet.errors import TsmnetError
from tsmnet.text.secrets import without_secrets

ACCESS_FIX = (
    "check the path and its permissions; for s3://, also the bucket, AWS_ENDPOINT_URL and"
    " credentials that may list, read, write and delete"
)
CONDITION_FIX = (
    "use a server that honours If-None-Match on PUT, such as AWS S3 or SeaweedFS 4, with no proxy"
    " that drops the header; without it, two jobs could write to one place"
)
NODE_FIX = "use s3:// with credentials on every node, or a file system that every node mounts there"
FIX = (
    "start the server, or correct MLFLOW_TRACKING_URI and its credentials; unset, it means a store"
    " in TSMNET_HOME"
)


@contextmanager
def trial_folder(out: StoragePath) -> Iterator[StoragePath]:
    """A hidden folder in `out`. It goes afterwards, with any parents that were made for it."""
    folder = out / f".tsmnet-doctor-{uuid.uuid4().hex}"
    parents = folder.path.parents if isinstance(folder, LocalPath) else ()
    made = [parent for parent in parents if not parent.exists()]
    try:
        yield folder
    finally:
        folder.clear()
        for parent in made:
            with suppress(OSError):  # not empty: somebody else has begun to use it
                parent.rmdir()


def check_store(findings: Findings, out: StoragePath, *, from_nodes: bool) -> None:
    with findings.checking("Store", ACCESS_FIX):
        out.check()
        with trial_folder(out) as folder:
            _write_and_read(folder)
            if problem := _condition_problem(folder / "lease"):
                findings.fail("Store", f"{out} has no conditional writes: {problem}", CONDITION_FIX)
            answers = list(on_each_node(partial(_from_a_node, folder))) if from_nodes else []
        for node, answer in answers:
            if isinstance(answer, TsmnetError):
                findings.fail("Store", f"node {node}: {answer}", NODE_FIX)
        if "Store" not in findings.failed:
            nodes = f", and writes from {count(len(answers), 'node')}" if answers else ""
            findings.ok("Store", f"{out} takes a write and a conditional write{nodes}")


def seconds_to_write(out: StoragePath, size: int) -> float:
    with trial_folder(out) as folder:
        content = bytes(size)
        started = time.monotonic()
        (folder / "checkpoint").write(content)
        return time.monotonic() - started


def _write_and_read(folder: StoragePath) -> None:
    file = folder / uuid.uuid4().hex
    file.write(b"written")
    if file.read_if_present() != b"written" or file.name not in (e.name for e in folder.walk()):
        raise StorageError(f"a file that was just written in {folder.parent} is not there")


def _condition_problem(file: StoragePath) -> str | None:
    try:
        if not file.create(b"first"):
            return "it refused to create a new file"
        if file.create(b"second") or file.read() != b"first":
            return "it replaced a file that it was told only to create"
    except StorageError as error:
        return str(error)
    return None


def _from_a_node(folder: StoragePath) -> None:
    if not any(folder.walk()):
        raise StorageError(f"it does not see the files that the driver has in {folder.parent}")
    _write_and_read(folder)


def check_tracking(findings: Findings) -> None:
    with findings.checking("MLflow", FIX):
        runs.refuse_vanishing_store()
        shown = without_secrets(runs.tracking_uri())
        if (file := runs.sqlite_file()) and not file.exists():
            nearest = next(folder for folder in file.parents if folder.exists())
            if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
                raise TsmnetError(f"cannot make the store {file}: {nearest} is no writable folder")
            findings.ok("MLflow", f"the first job will make the store at {shown}")
            return
        registry.check_usable("doctor")
        with runs.explained("list the experiments"):
            runs.client().search_experiments(max_results=1)
        findings.ok("MLflow", f"tracking and the registry answer at {shown}")
