"""The command as a process of its own, to be interrupted or killed."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager

COMMAND = [sys.executable, "-m", "jobs.cli"]


def wait_for(condition, what, seconds=180, alive=None):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert alive is None or alive.poll() is None, f"ended before {what}: {output_of(alive)}"
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return found


def output_of(process):
    process.log.seek(0)
    return process.log.read().decode()


@contextmanager
def started(*words, command=COMMAND, **environment):
    with tempfile.TemporaryFile("ab+") as log:
        process = subprocess.Popen(
            [*command, *map(str, words)], env=os.environ | environment, stdout=log, stderr=log
        )
        process.log = log
        try:
            yield process
        finally:
            process.kill()
            process.wait()


def kill_job(process):
    """SIGKILL for the driver; then waits until Ray has ended its workers too."""
    import ray

    process.kill()
    process.wait()
    total = ray.cluster_resources()["CPU"]
    wait_for(lambda: ray.available_resources().get("CPU") == total, "the workers to end")


def contents(path):
    """The visible files below a place."""
    return {entry.name: (path / entry.name).read() for entry in path.walk()}
