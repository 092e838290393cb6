"""The tags that lead from an MLflow run, or a version, back to what made it."""

import json
import os
from collections.abc import Mapping
from importlib import metadata

import mlflow
from mlflow.tracking.context.git_context import GitRunContext
from mlflow.tracking.context.registry import resolve_tags

from pipelines import provenance
from tsmnet.errors import UsageError
from tsmnet.text.documents import parse_json
from tsmnet.version import __version__

VERSION, CODE_DIGEST, LIBRARIES = "tsmnet.version", "tsmnet.code_digest", "tsmnet.libraries"
COMMAND, OUTPUT, ERROR = "tsmnet.command", "tsmnet.output", "tsmnet.error"
SUBMISSION, RAY_JOB = "tsmnet.ray_submission_id", "tsmnet.ray_job_id"
EXECUTOR, WORKERS, DEVICES = "tsmnet.executor", "tsmnet.workers", "tsmnet.devices"
START_FROM, EARLIER = "tsmnet.start_from", "tsmnet.until-step-"
PARENT, USER = "mlflow.parentRunId", "mlflow.user"
# Those that hold for one start of a job, and may be untrue of the next.
OF_A_START = (
    *(VERSION, CODE_DIGEST, provenance.GIT_COMMIT, provenance.GIT_DIRTY, LIBRARIES, COMMAND),
    *(USER, SUBMISSION, RAY_JOB, EXECUTOR, WORKERS, DEVICES),
)
DECISIVE = (CODE_DIGEST, LIBRARIES, COMMAND)


def starting_tags() -> dict[str, str]:
    """`--tag` outranks MLFLOW_RUN_CONTEXT, which outranks what is found here."""
    active = mlflow.active_run()
    libraries = provenance.library_versions() | {"mlflow": metadata.version("mlflow")}
    found = {
        VERSION: __version__,
        CODE_DIGEST: provenance.code_digest(),
        LIBRARIES: json.dumps(libraries),
        COMMAND: provenance.COMMAND_LINE.get(),
        SUBMISSION: provenance.submission_id(),
        PARENT: active.info.run_id if active else os.environ.get("MLFLOW_RUN_ID"),
    }
    given = _run_context() | dict(provenance.USER_TAGS.get() or {})
    ours = provenance.git_tags() | {key: value for key, value in found.items() if value}
    # MLflow's own look at git would find the repository of whatever script was started.
    return dict(resolve_tags(ours | given, ignore=[GitRunContext]))


def _run_context() -> dict[str, str]:
    """MLflow would pass over one that it cannot read."""
    try:
        context = parse_json(os.environ.get("MLFLOW_RUN_CONTEXT") or "{}")
        return {key: str(value) for key, value in context.items()}
    except (ValueError, AttributeError):
        raise UsageError('MLFLOW_RUN_CONTEXT must be a JSON object: {"KEY": "VALUE"}') from None


def worker_tags(reports: list[provenance.Workers]) -> dict[str, str]:
    """A job may use several pools in turn."""
    last = reports[-1]
    return {
        EXECUTOR: last.executor,
        WORKERS: str(max(one.count for one in reports)),
        DEVICES: ", ".join(sorted({device for one in reports for device in one.devices})),
    } | ({RAY_JOB: last.ray_job} if last.ray_job else {})


def for_a_version(tags: Mapping[str, str]) -> dict[str, str]:
    """A version keeps its own copy, because its run may go on, or be deleted."""
    passing = (ERROR, "tsmnet.driver", "guard.", "mlflow.runName")
    return {key: value for key, value in tags.items() if not key.startswith(passing)}
