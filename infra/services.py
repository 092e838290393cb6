"""An S3 server and an MLflow server on loopback, as child processes."""

import glob
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Self

import boto3
import requests

HOST = "127.0.0.1"
START_SECONDS = 180
# Above Ray's, and below those that any outgoing connection may take before a server has started.
QUIET_PORTS = range(20_000, 32_000)
LOCAL_S3_CREDENTIALS = {
    "AWS_ACCESS_KEY_ID": "local",
    "AWS_SECRET_ACCESS_KEY": "local-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
}


def _reserve(port: int) -> None:
    """Until this process ends. Holding the UDP port keeps other callers off, but not the server."""
    with socket.socket(type=socket.SOCK_DGRAM) as claim:
        claim.bind((HOST, port))
        claim.detach()


def free_ports(number: int) -> list[int]:
    ports: list[int] = []
    for port in random.SystemRandom().sample(QUIET_PORTS, 1000):
        with suppress(OSError), socket.create_server((HOST, port)):
            _reserve(port)
            ports.append(port)
        if len(ports) == number:
            return ports
    raise RuntimeError(f"found no {number} free ports from {QUIET_PORTS.start} on")


def free_port() -> int:
    return free_ports(1)[0]


class Server:
    """Leads a process group of its own, so that stopping it ends its children and nothing else."""

    def __init__(self, command: Sequence[str], port: int, health_path: str, log: Path) -> None:
        self.url = f"http://{HOST}:{port}"
        self._command = command
        self._health_path = health_path
        self._log = log

    def start(self) -> Self:
        quiet = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}  # or it starts idle processes
        return self._launch(quiet)

    def wait(self) -> Self:
        deadline = time.monotonic() + START_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(requests.RequestException):
                if requests.get(self.url + self._health_path, timeout=2).ok:
                    return self
            time.sleep(0.2)
        raise RuntimeError(f"the {self._log.stem} server did not start; see {self._log}")

    def stop(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()

    def _launch(self, variables: dict[str, str], folder: str | None = None) -> Self:
        self._log.parent.mkdir(parents=True, exist_ok=True)
        with self._log.open("ab") as log:
            self._process = subprocess.Popen(
                self._command,
                stdout=log,
                stderr=log,
                cwd=folder,
                env=os.environ | variables,
                start_new_session=True,
            )
        return self


class SeaweedServer(Server):
    """Keeps its objects in a temporary folder, for as long as it runs."""

    def __init__(self, program: str, log: Path) -> None:
        parts = ("s3", "master", "volume", "filer")
        names = [f"-{part}.{port}" for part in parts for port in ("port", "port.grpc")]
        ports = free_ports(len(names))
        options = [
            f"-ip={HOST}",  # or it binds to the machine's outside address
            "-dir=.",
            "-filer.localSocket=filer.sock",
            "-s3.localSocket=s3.sock",
            "-s3.port.iceberg=0",
            "-master.peers=none",  # no election to wait for
            "-master.volumePreallocate=false",
            "-master.volumeSizeLimitMB=1024",
            "-volume.max=200",
            *(f"{name}={port}" for name, port in zip(names, ports, strict=True)),
        ]
        self._sockets = [f"/tmp/seaweedfs-*-grpc-{port}.sock" for port in ports]
        super().__init__([program, "server", "-s3", *options], ports[0], "/healthz", log)

    def start(self) -> Self:
        self._data = tempfile.mkdtemp(prefix="tsmnet-s3-")
        return self._launch(LOCAL_S3_CREDENTIALS, self._data)

    def stop(self) -> None:
        super().stop()
        shutil.rmtree(self._data, ignore_errors=True)
        for pattern in self._sockets:  # no option moves these
            for path in glob.glob(pattern):
                os.unlink(path)


def s3_server(folder: Path) -> Server:
    """SeaweedFS if `weed` is on PATH. Otherwise moto, which forgives what real servers do not."""
    if weed := shutil.which("weed"):
        return SeaweedServer(os.path.abspath(weed), folder / "s3.log")
    return _python_server(["moto.server"], "/moto-api/", folder / "s3.log")


def make_bucket(server: Server, name: str) -> None:
    client = boto3.client(
        "s3",
        endpoint_url=server.url,
        aws_access_key_id=LOCAL_S3_CREDENTIALS["AWS_ACCESS_KEY_ID"],
        aws_secret_access_key=LOCAL_S3_CREDENTIALS["AWS_SECRET_ACCESS_KEY"],
        region_name=LOCAL_S3_CREDENTIALS["AWS_DEFAULT_REGION"],
    )
    with closing(client):
        client.create_bucket(Bucket=name)


def mlflow_server(folder: Path) -> Server:
    store = ["--backend-store-uri", f"sqlite:///{folder / 'mlflow.db'}"]
    artifacts = ["--artifacts-destination", str(folder / "artifacts")]
    words = ["mlflow", "server", *store, *artifacts, "--workers", "1"]
    return _python_server(words, "/health", folder / "mlflow.log")


def _python_server(words: Sequence[str], health_path: str, log: Path) -> Server:
    port = free_port()
    command = [sys.executable, "-m", *words, "--host", HOST, "--port", str(port)]
    return Server(command, port, health_path, log)
