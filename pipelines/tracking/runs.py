"""The MLflow server that the environment names, or an embedded SQLite store."""

import json
import os
import shlex
import tempfile
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import mlflow
import requests
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, RunTag
from sqlalchemy import URL, make_url

from pipelines import provenance
from pipelines.console import note
from pipelines.environment import is_submitted_job, tsmnet_home
from pipelines.storage import LocalPath, StoragePath
from pipelines.tracking import relocation, tags
from pipelines.tracking.sentinel import watched
from pipelines.tracking.system_metrics import sampling
from tsmnet.errors import TsmnetError, UsageError, describe_error, first_line
from tsmnet.text.secrets import without_secrets

PARAMS_PER_CALL, PARAM_LENGTH = 100, 6000  # MLflow's limits
CODE_ARCHIVE_TAG = "tsmnet.code_archive"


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
        if not _named_uri() and sqlite_file() != _home_store():
            raise UsageError(f"{tsmnet_home()}: MLflow cannot open this TSMNET_HOME; it has a `?`")
        with _one_at_a_time(sqlite_file()):
            if not _named_uri():
                relocation.fetch_misplaced(_home_store())
            return _answering(uri)


def _one_at_a_time(store: Path | None) -> AbstractContextManager[object]:
    """The first use of an SQLite store runs migrations, which race."""
    if store is None:
        return nullcontext()
    store.parent.mkdir(parents=True, exist_ok=True)
    is_writable = os.access(store.parent, os.W_OK)
    return FileLock(store.with_suffix(".lock")) if is_writable else nullcontext()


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

    def set_tags(self, new: Mapping[str, object]) -> None:
        rows = [RunTag(key, _plain(value)) for key, value in new.items()]
        for start in range(0, len(rows), PARAMS_PER_CALL):
            client().log_batch(self.id, tags=rows[start : start + PARAMS_PER_CALL])

    def log_corpus(self, name: str, root: StoragePath, fingerprint: str, use: str) -> None:
        kind = "local" if isinstance(root, LocalPath) else "s3"
        dataset = Dataset(_plain(name), fingerprint, kind, json.dumps({"uri": _plain(root)}))
        client().log_inputs(
            self.id, [DatasetInput(dataset, [InputTag("mlflow.data.context", use)])]
        )

    def log_code(self) -> None:
        """A digest alone would not bring back code that was never committed."""
        name = f"{provenance.code_digest()}.zip"
        with tempfile.TemporaryDirectory(prefix="tsmnet-") as folder:
            with zipfile.ZipFile(Path(folder, name), "w", zipfile.ZIP_DEFLATED) as archive:
                for path, content in provenance.code_files().items():
                    archive.writestr(path, content)
            client().log_artifacts(self.id, folder, "code")
        self.set_tags({CODE_ARCHIVE_TAG: f"code/{name}"})

    def record_restart(self, step: int, output: StoragePath) -> None:
        """Other code, or another command, takes over here. The tags so far are kept in one."""
        now = {key: _plain(value) for key, value in tags.starting_tags().items()}
        stored = client().get_run(self.id).data.tags
        before = {key: stored[key] for key in tags.OF_A_START if key in stored}
        is_same = all(now.get(key) == before.get(key) for key in tags.DECISIVE)
        if step and not is_same and f"{tags.EARLIER}{step}" not in stored:
            brief = before | (
                {tags.COMMAND: was[:2000]} if (was := before.get(tags.COMMAND)) else {}
            )
            client().set_tag(
                self.id, f"{tags.EARLIER}{step}", json.dumps(brief, ensure_ascii=False)
            )
        for key in before.keys() - now.keys():
            client().delete_tag(self.id, key)
        self.set_tags(now | {tags.OUTPUT: output})

    def end(self, status: str) -> None:
        with _best_effort("end the run"):
            client().set_terminated(self.id, status)

    def log_summary(self, metrics: Mapping[str, float], params: Mapping[str, object] = {}) -> None:
        """An outage at this point must not turn finished work into a failure."""
        now = int(time.time() * 1000)
        with _best_effort("log the summary"):
            client().log_batch(self.id, [Metric(k, v, now, 0) for k, v in metrics.items()])
            self.log_params(params)


def start_run(job: str, name: str, params: Mapping[str, object], output: object = None) -> Run:
    found = tags.starting_tags() | ({tags.OUTPUT: str(output)} if output else {})
    first = {key: _plain(value) for key, value in ({"mlflow.runName": name} | found).items()}
    with explained("start a run"):
        run = Run(client().create_run(_experiment(job), tags=first).info.run_id)
        run.log_params(params)
    return run


def reopen_run(run_id: str) -> Run | None:
    """None if this store does not have the run any more."""
    with explained("reopen the run"), unless("RESOURCE_DOES_NOT_EXIST"):
        if (found := client().get_run(run_id)).info.lifecycle_stage == "active":
            if tags.ERROR in found.data.tags:
                client().delete_tag(run_id, tags.ERROR)
            client().update_run(run_id, "RUNNING")
            return Run(run_id)
    note(f"warning: MLflow no longer has run {run_id}; continuing in a new one")
    return None


@contextmanager
def ending(run: Run) -> Iterator[Run]:
    """Gives the run the status with which the block ends, also if this process is killed."""
    reports: list[provenance.Workers] = []

    def tag_workers(workers: provenance.Workers) -> None:
        reports.append(workers)
        with _best_effort("record the workers"):
            run.set_tags(tags.worker_tags(reports))

    with ExitStack() as stack:
        listener = provenance.WORKERS_LISTENER
        stack.callback(listener.reset, listener.set(tag_workers))
        stack.enter_context(sampling(run.id, tracking_uri()))
        with _best_effort("watch the run"):
            stack.enter_context(watched(client(), run.id))
        status = "FAILED"
        try:
            yield run
            status = "FINISHED"
        except KeyboardInterrupt:
            status = "KILLED"
            raise
        except Exception as error:
            with _best_effort("record the error"):
                run.set_tags({tags.ERROR: describe_error(error)})
            raise
        finally:
            run.end(status)


def _experiment(job: str) -> str:
    """A deleted one keeps its name. It is not restored, which would bring back its runs too."""
    named = os.environ.get("MLFLOW_EXPERIMENT_NAME")
    if not named and (given := os.environ.get("MLFLOW_EXPERIMENT_ID")):  # as `mlflow run` sets it
        return given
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
