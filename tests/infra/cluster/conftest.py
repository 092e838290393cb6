import json
import os
import shlex
import subprocess
import sys
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import pytest
import requests
import s3fs

from tests.support.processes import output_of, started, wait_for
from tests.support.proxy import FaultyS3

ROOT = Path(__file__).parents[3]
RAY = Path(sys.executable).with_name("ray")
LOCAL_CLUSTER = [sys.executable, "-m", "infra.local_cluster"]


@dataclass
class LocalCluster:
    process: subprocess.Popen
    folder: Path
    variables: dict[str, str]

    def __post_init__(self):
        self.s3 = s3fs.S3FileSystem(
            endpoint_url=self.variables["AWS_ENDPOINT_URL"], use_listings_cache=False
        )

    def start(self, job, *arguments, name=None, code=ROOT, **environment):
        """The line that the docs give, with the job's own environment if it has one."""
        options = ["--working-dir", code, "--submission-id", name or uuid.uuid4().hex]
        if environment:
            options += ["--runtime-env-json", json.dumps({"env_vars": environment})]
        words = ["job", "submit", *options, "--", "python", "-m", f"jobs.{job}", *arguments]
        return started(*words, command=[RAY], **self.variables)

    def submit(self, job, *arguments, status=0, **environment):
        with self.start(job, *arguments, **environment) as client:
            return self.outcome(client, status)

    def outcome(self, client, status=0):
        assert client.wait(380) == status, output_of(client)
        assert "Traceback" not in output_of(client), output_of(client)
        assert not any(secret in output_of(client) for secret in self.secrets)
        return output_of(client)

    @property
    def secrets(self):
        return [self.variables[name] for name in ("AWS_SECRET_ACCESS_KEY", "RAY_AUTH_TOKEN")]

    @property
    def address(self):
        words = self.processes("ray::", "/")
        return next(
            w.partition("=")[2]
            for p in words
            for w in p.cmdline()
            if w.startswith("--gcs-address=")
        )

    def get(self, path):
        return self.fetch(self.variables["RAY_API_SERVER_ADDRESS"] + path).json()

    def fetch(self, url):
        token = self.variables["RAY_AUTH_TOKEN"]
        return requests.get(url, headers={"Authorization": f"Bearer {token}"})

    def stop(self, name):
        subprocess.run([RAY, "job", "stop", name], env=os.environ | self.variables, check=True)

    def processes(self, *titles):
        """Only ever among this cluster's own descendants."""
        found = []
        for process in psutil.Process(self.process.pid).children(recursive=True):
            with suppress(psutil.Error):
                if " ".join(process.cmdline()).startswith(titles):
                    found.append(process)
        return found


@pytest.fixture(scope="package")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with started("--folder", folder, command=LOCAL_CLUSTER) as process:
        try:
            wait_for((folder / "env").exists, "the cluster", alive=process)
            pairs = (word.split("=", 1) for word in shlex.split((folder / "env").read_text())[1::2])
            yield LocalCluster(process, folder, dict(pairs))
        finally:
            children = (
                psutil.Process(process.pid).children(recursive=True)
                if process.poll() is None
                else []
            )
            process.terminate()
            process.wait(60)
        assert process.returncode == 0, output_of(process)
    alive = psutil.wait_procs(children, 20)[1]
    assert not [child for child in alive if child.status() != psutil.STATUS_ZOMBIE]


@pytest.fixture
def proxy(cluster):
    with FaultyS3(cluster.variables["AWS_ENDPOINT_URL"]) as server:
        yield server
        server.writable.set()
        server.shutdown()
