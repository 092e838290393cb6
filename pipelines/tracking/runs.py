"""The MLflow server that the environment names, or an embedded SQLite store."""

import os
import shlex
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mlflow
import requests
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param
from sqlalchemy import URL, make_url

from pipelines.console import note
from pipelines.environment import is_submitted_job, tsmnet_home
from pipelines.tracking import relocation
from pipelines.tracking.sentinel import watched
from tsmnet.errors import TsmnetError, UsageError, first_line
from tsmnet.text.secrets import without_secrets

PARAMS_PER_CALL, PARAM_LENGTH = 100, 6000  # MLflow's limits


@cache
def _named_uri() -> str | None:
    """Read once, because MLflow sets the variable itself when it is told of a store."""
    return os.environ.get("MLFLOW_TRACKING_URI")


def tracking_uri() -> str:
    """SQLAlchemy spells the path: from 2.1 on it unquotes one, and before that it does not."""
    return _named_uri() or URL.create("sqlite", database=str(_home_store())).render_as_string()


def _home_store() -> Path:
    return tsmnet_home() / "mlflow.db"


def sqlite_file() -> Path | None:
    is_sqlite = tracking_uri().startswith("sqlite:///")
    return Path(make_url(tracking_uri()).database or "").absolute() if is_sqlite else None


@contextmanager
def explained(action: str) -> Iterator[None]:
    """Turns the errors of MLflow, and of the stores under it, into one line."""
    _leave_deleted_folder()
    try:
        yield
    except TsmnetError:
        raise
    except Exception as error:
        message = f"cannot {action} (MLflow at {tracking_uri()}): {first_line(error)}"
        raise TsmnetError(without_secrets(message)) from None


def _leave_deleted_folder() -> None:
    """MLflow needs a current folder, and Ray replaces a job's when two nodes share a machine."""
    try:
        os.getcwd()
    except FileNotFoundError:
        os.chdir(tempfile.gettempdir())


@contextmanager
def unless(error_code: str) -> Iterator[None]:
    """Lets the block fail with this one error of MLflow's."""
    try:
        yield
    except mlflow.MlflowException as error:
        if error.error_code != error_code:
            raise


@cache
def client() -> MlflowClient:
    """A client whose store has answered."""
    uri = tracking_uri()
    refuse_vanishing_store()
    with explained("connect"):
        mlflow.set_tracking_uri(uri)
        if uri.startswith(("http://", "https://")):
            _check_listening(uri)
        if _named_uri():
            return _answering(uri)
        if sqlite_file() != _home_store():
            raise UsageError(f"{tsmnet_home()}: MLflow cannot open this TSMNET_HOME; it has a `?`")
        tsmnet_home().mkdir(parents=True, exist_ok=True)
        with FileLock(tsmnet_home() / "mlflow.lock"):  # first use runs migrations, which race
            relocation.fetch_misplaced(_home_store())
            return _answering(uri)


def _answering(uri: str) -> MlflowClient:
    connected = MlflowClient(uri)
    connected.search_registered_models(max_results=1)
    if file := sqlite_file():
        relocation.follow_move(file, [os.environ.get("MLFLOW_EXPERIMENT_NAME", "")])
    return connected


def _check_listening(uri: str) -> None:
    try:
        requests.get(f"{uri.rstrip('/')}/health", timeout=5)
    except requests.exceptions.SSLError:
        pass  # it listens; MLflow has its own certificate settings
    except requests.RequestException:
        raise TsmnetError(f"no MLflow server answers at {without_secrets(uri)}") from None


def refuse_vanishing_store() -> None:
    uri = tracking_uri()
    unnamed = not _named_uri() and not os.path.isabs(os.environ.get("TSMNET_HOME", ""))
    relative = uri.startswith("sqlite:///") and not uri.startswith("sqlite:////")
    if is_submitted_job() and (unnamed or relative):
        raise UsageError(
            "the embedded MLflow store of a submitted job would vanish with its folder or node;"
            " set MLFLOW_TRACKING_URI to a server, or TSMNET_HOME to an absolute path that lasts"
        )


@dataclass(frozen=True)
class Run:
    id: str

    def __str__(self) -> str:
        return f"run {self.id} at {without_secrets(tracking_uri())}"

    def log_params(self, params: Mapping[str, object]) -> None:
        rows = [Param(key, _plain(value)) for key, value in params.items()]
        for start in range(0, len(rows), PARAMS_PER_CALL):
            client().log_batch(self.id, params=rows[start : start + PARAMS_PER_CALL])

    def end(self, status: str) -> None:
        with _best_effort("end the run"):
            client().set_terminated(self.id, status)

    def log_summary(self, metrics: Mapping[str, float], params: Mapping[str, object] = {}) -> None:
        """An outage at this point must not turn finished work into a failure."""
        now = int(time.time() * 1000)
        with _best_effort("log the summary"):
            client().log_batch(self.id, [Metric(k, v, now, 0) for k, v in metrics.items()])
            self.log_params(params)


def start_run(job: str, name: str, params: Mapping[str, object]) -> Run:
    with explained("start a run"):
        run = Run(client().create_run(_experiment(job), run_name=_plain(name)).info.run_id)
        run.log_params(params)
    return run


def reopen_run(run_id: str) -> Run | None:
    """None if this store does not have the run any more."""
    with explained("reopen the run"), unless("RESOURCE_DOES_NOT_EXIST"):
        if client().get_run(run_id).info.lifecycle_stage == "active":
            client().update_run(run_id, "RUNNING")
            return Run(run_id)
    note(f"warning: MLflow no longer has run {run_id}; continuing in a new one")
    return None


@contextmanager
def ending(run: Run) -> Iterator[Run]:
    """Gives the run the status with which the block ends, also if this process is killed."""
    with ExitStack() as stack:
        with _best_effort("watch the run"):
            stack.enter_context(watched(client(), run.id))
        status = "FAILED"
        try:
            yield run
            status = "FINISHED"
        except KeyboardInterrupt:
            status = "KILLED"
            raise
        finally:
            run.end(status)


def _experiment(job: str) -> str:
    """A deleted one keeps its name. It is not restored, which would bring back its runs too."""
    named = os.environ.get("MLFLOW_EXPERIMENT_NAME")
    name, number = named or f"tsmnet-{job}", 1
    while (found := client().get_experiment_by_name(name)) and found.lifecycle_stage != "active":
        if named:
            uri = shlex.quote(without_secrets(tracking_uri()))
            raise UsageError(
                f"the experiment {name!r} was deleted in MLflow; set MLFLOW_EXPERIMENT_NAME to"
                f" another, or restore it: MLFLOW_TRACKING_URI={uri} mlflow experiments restore"
                f" --experiment-id {found.experiment_id}"
            )
        number += 1
        name = f"tsmnet-{job}-{number}"
    if not found:
        if number > 1:
            note(f"note: the experiment tsmnet-{job} was deleted in MLflow; runs now go to {name}")
        # Beside a SQLite file; MLflow would put them in whatever folder the job runs in.
        file = sqlite_file()
        artifacts = file.with_name(relocation.FOLDER).as_uri() if file else None
        with unless("RESOURCE_ALREADY_EXISTS"):  # another job was quicker
            client().create_experiment(name, artifacts)
    return str(client().get_experiment_by_name(name).experiment_id)


def _plain(value: object) -> str:
    return without_secrets(str(value)).encode(errors="replace").decode()[:PARAM_LENGTH]


@contextmanager
def _best_effort(action: str) -> Iterator[None]:
    try:
        with explained(action):
            yield
    except TsmnetError as error:
        note(f"warning: {error}")
