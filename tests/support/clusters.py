"""A Ray cluster in a process of its own, whose head has no CPUs and whose nodes come on request."""

import json
import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.processes import COMMAND, output_of, started

RAY = Path(sys.executable).with_name("ray")


def drain(node, variables, seconds=40):
    """The notice that a spot node gets."""
    words = ["drain-node", "--node-id", node, "--reason", "DRAIN_NODE_REASON_PREEMPTION"]
    words += ["--reason-message", "spot", "--deadline-remaining-seconds", str(seconds)]
    subprocess.run([RAY, *words], env=os.environ | variables, check=True, capture_output=True)


@dataclass
class GrowingCluster:
    process: subprocess.Popen
    variables: dict[str, str]

    def add_node(self, **resources):
        """Ray takes a number of GPUs on trust, as it does with a card that torch cannot use."""
        print(json.dumps(resources), file=self.process.stdin, flush=True)
        return self.process.stdout.readline().strip()

    def drain(self, node, seconds=40):
        drain(node, self.variables, seconds)

    def start(self, *words, command=COMMAND, **environment):
        return started(*words, command=command, **self.variables | environment)

    def run(self, *words, status=0, **options):
        with self.start(*words, **options) as job:
            assert job.wait(400) == status, output_of(job)
            assert "Traceback" not in output_of(job), output_of(job)
            return output_of(job)


@contextmanager
def growing_cluster():
    with tempfile.TemporaryDirectory(prefix="ray-", ignore_cleanup_errors=True) as folder:
        variables = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        variables["RAY_TMPDIR"] = folder
        with subprocess.Popen(
            [sys.executable, "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | variables,
            text=True,
        ) as process:
            yield GrowingCluster(
                process, variables | {"RAY_ADDRESS": process.stdout.readline().strip()}
            )


def serve():
    from ray.cluster_utils import Cluster

    from pipelines.runtime.cluster import offline_home

    cluster = Cluster()
    try:
        with offline_home():
            cluster.add_node(num_cpus=0, include_dashboard=False)
        print(cluster.address, flush=True)
        for line in sys.stdin:
            print(cluster.add_node(**json.loads(line)).node_id, flush=True)
    finally:
        cluster.shutdown()


if __name__ == "__main__":
    serve()
