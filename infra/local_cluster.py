"""Several Ray nodes, an MLflow server and an S3 server on loopback, until Ctrl-C."""

import argparse
import logging
import os
import secrets
import shlex
import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from filelock import FileLock, Timeout

from infra import services
from pipelines.environment import QUIET_CLIENTS, THIS_MACHINE_ONLY
from pipelines.runtime.cluster import restoring_handler

BUCKET = "tsmnet"


def serve(folder: Path, nodes: int, cpus: int) -> None:
    # Whatever this shell has exported for another cluster must not reach this one.
    for name in [name for name in os.environ if name.startswith(("RAY_", "AWS_", "MLFLOW_"))]:
        del os.environ[name]
    os.environ.update(QUIET_CLIENTS | THIS_MACHINE_ONLY)
    os.environ["RAY_JOB_STOP_WAIT_TIME_S"] = "20"  # for a last checkpoint
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with ExitStack() as stack:
        s3 = services.s3_server(folder)
        mlflow = services.mlflow_server(folder)
        for server in (s3, mlflow):
            stack.callback(server.start().stop)
        variables = {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "MLFLOW_TRACKING_URI": mlflow.url,
            "AWS_ENDPOINT_URL": s3.url,
            "AWS_EC2_METADATA_DISABLED": "true",
            **services.LOCAL_S3_CREDENTIALS,
        }
        os.environ.update(variables)
        cluster = _start_ray(stack, nodes, cpus)
        services.make_bucket(s3.wait(), BUCKET)
        mlflow.wait()
        variables["RAY_API_SERVER_ADDRESS"] = f"http://{cluster.webui_url}"
        stack.callback((folder / "env").unlink, missing_ok=True)
        _announce(variables, folder / "env")
        while True:
            time.sleep(1)
            _replace_dead_nodes(cluster, cpus)


def _start_ray(stack: ExitStack, nodes: int, cpus: int) -> Any:
    # The dashboard's helpers outlive their node, and may write here while it is being removed.
    ray_folder = TemporaryDirectory(prefix="ray-", ignore_cleanup_errors=True)
    # Jobs find their cluster through a file in here, which another Ray would overwrite.
    os.environ["RAY_TMPDIR"] = stack.enter_context(ray_folder)
    # Only now, because Ray reads the environment when it is imported.
    from ray.cluster_utils import Cluster

    from pipelines.runtime.cluster import offline_home

    logging.getLogger("ray").setLevel(logging.ERROR)
    cluster = Cluster()
    stack.callback(cluster.shutdown)
    ports = {"dashboard_port": services.free_port(), "dashboard_agent_listen_port": 0}
    with offline_home():
        _add_node(
            cluster, num_cpus=0, include_dashboard=True, dashboard_host=services.HOST, **ports
        )
    for _ in range(nodes):
        _add_worker_node(cluster, cpus)
    return cluster


def _add_worker_node(cluster: Any, cpus: int) -> None:
    # In a shared folder, each node would delete and unpack again the code that others are running.
    _add_node(cluster, num_cpus=cpus, runtime_env_dir_name=f"runtime-{secrets.token_hex(4)}")


def _add_node(cluster: Any, **options: Any) -> None:
    with restoring_handler(signal.SIGTERM):  # Ray's would report a stop as a failure
        cluster.add_node(**options)


def _replace_dead_nodes(cluster: Any, cpus: int) -> None:
    """As an autoscaler would."""
    for node in list(cluster.worker_nodes):
        if "raylet" in dict(node.dead_processes()):
            cluster.remove_node(node, allow_graceful=False)
            _add_worker_node(cluster, cpus)


def _announce(variables: dict[str, str], file: Path) -> None:
    exports = "".join(f"export {name}={shlex.quote(value)}\n" for name, value in variables.items())
    partial = file.with_suffix(".partial")
    partial.touch(0o600)
    partial.write_text(exports)
    partial.rename(file)
    print(f"{exports}# Ready, with the bucket s3://{BUCKET}. In another shell: source {file}")
    print("# Ctrl-C stops the cluster and empties the bucket.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(".cluster"), help="for logs and MLflow")
    parser.add_argument("--nodes", type=int, default=2, help="worker nodes, besides the head")
    parser.add_argument("--cpus", type=int, default=1, help="for each worker node")
    options = parser.parse_args()
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    if min(options.nodes, options.cpus) < 1:
        parser.error("--nodes and --cpus must be at least 1")
    folder = options.folder.absolute()
    try:
        with suppress(KeyboardInterrupt), FileLock(folder / "lock", timeout=0):
            (folder / "env").unlink(missing_ok=True)  # of a cluster that was killed
            serve(folder, options.nodes, options.cpus)
    except Timeout:
        sys.exit(f"error: a cluster is already running in {folder}; source {folder / 'env'}")
    except (OSError, RuntimeError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
