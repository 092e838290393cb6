"""An S3 server and an MLflow server on loopback, as child processes."""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

import requests

HOST = "127.0.0.1"
START_SECONDS = 180
LOCAL_S3_CREDENTIALS = {  # moto accepts any
    "AWS_ACCESS_KEY_ID": "local",
    "AWS_SECRET_ACCESS_KEY": "local-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
}


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return int(probe.getsockname()[1])


class Server:
    """Leads a process group of its own, so that stopping it ends its children and nothing else."""

    def __init__(self, words: Sequence[str], health_path: str, log: Path) -> None:
        port = free_port()
        self.url, self._log = f"http://{HOST}:{port}", log
        self._command = [sys.executable, "-m", *words, "--host", HOST, "--port", str(port)]
        self._health_path = health_path

    def start(self) -> Self:
        self._log.parent.mkdir(parents=True, exist_ok=True)
        quiet = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}  # or it starts idle processes
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                self._command,
                stdout=log,
                stderr=log,
                env=os.environ | quiet,
                start_new_session=True,
            )
        return self

    def wait(self) -> Self:
        deadline = time.monotonic() + START_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(requests.RequestException):
                if requests.get(self.url + self._health_path, timeout=2).ok:
                    return self
            time.sleep(0.2)
        raise RuntimeError(f"{self._command[2]} did not start; see {self._log}")

    def stop(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()


def s3_server(folder: Path) -> Server:
    """Keeps its objects in memory."""
    return Server(["moto.server"], "/moto-api/", folder / "s3.log")


def make_bucket(server: Server, name: str) -> None:
    requests.put(f"{server.url}/{name}", timeout=30).raise_for_status()


def mlflow_server(folder: Path) -> Server:
    store = ["--backend-store-uri", f"sqlite:///{folder / 'mlflow.db'}"]
    artifacts = ["--artifacts-destination", str(folder / "artifacts")]
    words = ["mlflow", "server", *store, *artifacts, "--workers", "1"]
    return Server(words, "/health", folder / "mlflow.log")
