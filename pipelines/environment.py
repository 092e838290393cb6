"""What the environment names, and defaults that keep every client off outside hosts."""

import gc
import os
import sys
from pathlib import Path
from typing import Literal

Device = Literal["auto", "cpu", "gpu"]
Executor = Literal["auto", "ray", "threads"]

QUIET_CLIENTS = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Or a thread that outlives a job's Ray would start another, without any of our settings.
    "RAY_ENABLE_AUTO_CONNECT": "0",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    # MLflow's own defaults wait four minutes for a dead server.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}
THIS_MACHINE_ONLY = {
    # Despite its name, on any system: take 127.0.0.1 instead of asking the network for an address.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "AWS_EC2_METADATA_DISABLED": "true",
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
}


def cluster_address() -> str | None:
    """None for the embedded Ray. `local` is Ray's own word for that."""
    address = os.environ.get("RAY_ADDRESS", "")
    return None if address in ("", "local") else address


def is_ray_configured() -> bool:
    return bool(os.environ.get("RAY_ADDRESS")) or is_submitted_job()


def is_submitted_job() -> bool:
    """Whether `ray job submit` started this process."""
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def is_light_install() -> bool:
    """It keeps this package inside `tsmnet`. Ray and MLflow may be there all the same."""
    return Path(__file__).parents[1].name == "_command"


def tsmnet_home() -> Path:
    """Where the embedded MLflow store and downloads are kept."""
    return Path(os.environ.get("TSMNET_HOME") or "~/.tsmnet").expanduser().absolute()


def configure_process() -> None:
    """For an entry point, before it imports Ray or MLflow, which read the environment just then."""
    _keep_clients_quiet()
    # Fewer full collections: they take a fifth of the time that a job or a worker spends importing.
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, 1000)


def _keep_clients_quiet() -> None:
    """Set the defaults that the user has not set. A real cluster keeps its instance roles."""
    is_worker = "RAY_RAYLET_PID" in os.environ
    embedded = not (cluster_address() or is_worker)
    for name, value in (QUIET_CLIENTS | (THIS_MACHINE_ONLY if embedded else {})).items():
        os.environ.setdefault(name, value)
