import os
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.processes import started, wait_for

ROOT = Path(__file__).parents[2]


@dataclass
class LocalCluster:
    process: subprocess.Popen
    variables: dict[str, str]

    def words(self, job, *arguments, options=()):
        """The line that the docs give for submitting."""
        submit = [Path(sys.executable).with_name("ray"), "job", "submit", "--working-dir", ROOT]
        return [*submit, *options, "--", "python", "-m", f"jobs.{job}", *map(str, arguments)]

    def run(self, words, status=0):
        environment = os.environ | self.variables
        done = subprocess.run(words, env=environment, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stdout + done.stderr
        return done.stdout + done.stderr

    def submit(self, job, *arguments, status=0):
        return self.run(self.words(job, *arguments), status)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with started(
        "--folder", folder, command=[sys.executable, "-m", "infra.local_cluster"]
    ) as process:
        try:
            wait_for((folder / "env").exists, "the cluster", alive=process)
            pairs = (word.split("=", 1) for word in shlex.split((folder / "env").read_text())[1::2])
            yield LocalCluster(process, dict(pairs))
        finally:
            process.terminate()
            process.wait(60)
