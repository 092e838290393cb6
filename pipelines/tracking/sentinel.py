"""Marks an MLflow run as killed when its driver dies with no chance to say so itself.

Run as a script, in a session of its own, so that what kills the driver's process group spares it.
"""

import json
import os
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

DRIVER_TAG = "tsmnet.driver"


@contextmanager
def watched(client: Any, run_id: str) -> Iterator[None]:
    token = uuid.uuid4().hex
    client.set_tag(run_id, DRIVER_TAG, token)
    sentinel = subprocess.Popen(
        [sys.executable, "-P", __file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    assert sentinel.stdin
    # Through the pipe, because the address can hold a password.
    with suppress(BrokenPipeError):
        sentinel.stdin.write(json.dumps([client.tracking_uri, run_id, token]).encode())
        sentinel.stdin.flush()
    try:
        yield
    finally:
        sentinel.kill()
        sentinel.communicate()


def _outlive_the_driver() -> None:
    uri, run_id, token = json.load(sys.stdin)  # returns when the driver's end of the pipe closes
    try:
        os.getcwd()
    except FileNotFoundError:  # a submitted job's folder goes with it, and MLflow needs one
        os.chdir("/")
    from mlflow import MlflowClient

    client = MlflowClient(uri)
    run = client.get_run(run_id)
    is_still_ours = run.data.tags.get(DRIVER_TAG) == token  # or it has been resumed since
    if is_still_ours and run.info.status == "RUNNING":
        client.set_terminated(run_id, "KILLED")


if __name__ == "__main__":
    _outlive_the_driver()
