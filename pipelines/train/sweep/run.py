"""Runs a sweep's runs side by side, each driven by a Ray task on the driver's own node.

Ray Tune is not used: it would bring its own checkpoints, folders and resuming, which a run has.
"""

import io
import itertools
import os
import signal
from contextlib import redirect_stderr
from dataclasses import dataclass, replace
from typing import Any

import ray

from pipelines import provenance
from pipelines.console import count, note, progress
from pipelines.environment import cluster_address, configure_process
from pipelines.runtime.cluster import ray_session
from pipelines.runtime.noticeboard import Noticeboard, noticeboard
from pipelines.runtime.resources import NODE_LABEL, present
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import write_document
from pipelines.train.sweep.grid import SWEEP_FILE, Trial, read_sweep
from pipelines.work.lease import lease
from pipelines.work.outcome import recording_outcome
from tsmnet.errors import DivergedError, TsmnetError, first_line

# What a run's driver needs of the sweep's environment.
INHERITED = (
    "MLFLOW_",
    "AWS_",
    "TSMNET_",
    "DATABRICKS_",
    "RAY_TRAIN_",
    "RAY_ADDRESS",
    "RAY_JOB_CONFIG",
)


@dataclass(frozen=True)
class _Order:
    """All that a task needs to drive one run."""

    trial: Trial
    out: StoragePath
    workers: int
    refresh_data: bool
    environment: dict[str, str]
    command: str | None
    tags: dict[str, str]


def sweep(trials: list[Trial], out: StoragePath, workers: int, *, refresh_data: bool) -> None:
    """One run's failure does not end the others."""
    from pipelines.tracking import runs, tags
    from pipelines.train.driver.corpora import RunCorpora

    for trial in trials:
        RunCorpora(out / trial.name, trial.data, refresh_data).check(trial.recipe)
    runs.client()
    with lease(out), ray_session([out]):
        stored = read_sweep(out) or {"mlflow_run": None, "runs": {}}
        parent = stored["mlflow_run"] and runs.reopen_run(stored["mlflow_run"])
        parent = parent or runs.start_run("train", out.name, {"swept": [*trials[0].swept]}, out)
        listed = stored["runs"] | {trial.name: trial.swept for trial in trials}
        write_document(out / SWEEP_FILE, {"mlflow_run": parent.id, "runs": listed}, Format.SWEEP)
        environment = {k: v for k, v in os.environ.items() if k.startswith(INHERITED)}
        own_tags = {**(provenance.USER_TAGS.get() or {}), tags.PARENT: parent.id}
        command = provenance.COMMAND_LINE.get()
        orders = [
            _Order(trial, out / trial.name, workers, refresh_data, environment, command, own_tags)
            for trial in (_with_its_share(trial, workers * len(trials)) for trial in trials)
        ]
        with runs.ending(parent), recording_outcome(out, parent.id), noticeboard() as board:
            note(f"Tracking in MLflow {parent}")
            _conclude(_Tasks(board).run(orders), len(orders))


def _with_its_share(trial: Trial, all_workers: int) -> Trial:
    """By itself, a run would take every core of this machine."""
    runtime = trial.recipe.runtime
    if runtime.cpus_per_worker or cluster_address():
        return trial
    runtime = runtime.model_copy(update={"cpus_per_worker": max(1, present("CPU") // all_workers)})
    return replace(trial, recipe=trial.recipe.model_copy(update={"runtime": runtime}))


def _conclude(errors: dict[str, TsmnetError], runs: int) -> None:
    failed = [name for name, error in errors.items() if not isinstance(error, DivergedError)]
    if failed:
        first = f"{failed[0]}: {errors[failed[0]]}"
        raise TsmnetError(f"{len(failed)} of {count(runs, 'run')} failed, such as {first}")
    if errors:
        raise DivergedError(f"{len(errors)} of {count(runs, 'run')} diverged: {', '.join(errors)}")


class _Tasks:
    """Tasks end with their driver, so a killed sweep leaves no run going."""

    def __init__(self, board: Noticeboard) -> None:
        self._board = board
        self._running: dict[Any, _Order] = {}
        self._shown: dict[str, int] = {}  # how many of each run's lines
        here = {NODE_LABEL: ray.get_runtime_context().get_node_id()}
        self._drive = ray.remote(num_cpus=0, max_calls=1, max_retries=0, label_selector=here)(
            _drive
        )

    def run(self, orders: list[_Order]) -> dict[str, TsmnetError]:
        waiting, errors = orders[::-1], dict[str, TsmnetError]()
        try:
            with progress("Sweeping", len(orders)) as report:
                while waiting or self._running:
                    while waiting and len(self._running) < _slots(waiting[-1]):
                        self._running[self._drive.remote(waiting[-1], self._board)] = waiting[-1]
                        waiting.pop()
                    before = len(self._running)
                    errors |= self._wait()
                    if len(self._running) < before:  # the runs have lines of their own
                        done = len(orders) - len(waiting) - len(self._running)
                        report(done, f"{done} of {count(len(orders), 'run')} have ended")
        except KeyboardInterrupt:
            for task in self._running:
                ray.cancel(task, recursive=False)  # which is a Ctrl-C for it, so it saves
            while self._running:
                self._wait()
            raise
        return errors

    def _wait(self) -> dict[str, TsmnetError]:
        ended, _ = ray.wait([*self._running], timeout=1)
        for name in (order.trial.name for order in self._running.values()):
            while (
                line := self._board.read(f"{name}/{self._shown.setdefault(name, 0)}")
            ) is not None:
                note(f"{name}: {line}")
                self._shown[name] += 1
        if not ended:
            return {}
        name = self._running.pop(ended[0]).trial.name
        try:
            error = ray.get(ended[0])
        except ray.exceptions.TaskCancelledError:
            return {}
        except ray.exceptions.RayError as death:
            error = TsmnetError(first_line(getattr(death, "cause", None) or death))
        if error:
            note(f"{name}: error: {error}")
        return {name: error} if error else {}


def _slots(order: _Order) -> int:
    """At least one, whose wait for workers makes an autoscaler add nodes."""
    from pipelines.train.driver.workers import demand_for

    runtime = order.trial.recipe.runtime
    on_gpus = runtime.device == "gpu" or (runtime.device == "auto" and present("GPU") > 0)
    demand = demand_for(order.workers, runtime, on_gpus=on_gpus).sparing_gpu_nodes()
    return max(1, demand.room() // order.workers)


class _Relay(io.TextIOBase):
    """Posts a run's lines for the sweep's driver, which Ray would leave in a worker's log."""

    def __init__(self, board: Noticeboard, name: str) -> None:
        self._board, self._name, self._numbers = board, name, itertools.count()

    def write(self, text: str) -> int:
        for line in filter(None, text.splitlines()):
            self._board.post(f"{self._name}/{next(self._numbers)}", line)
        return len(text)


def _drive(order: _Order, board: Noticeboard) -> TsmnetError | None:
    os.environ.pop("RAY_ADDRESS", None)
    os.environ.update(order.environment)
    # `ray.cancel` does nothing where SIGINT is ignored, as it is under a shell's `&`.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    configure_process()
    from pipelines.train.run import train  # only now, because MLflow reads the environment

    trial = order.trial
    provenance.COMMAND_LINE.set(order.command)
    provenance.USER_TAGS.set(order.tags | {f"sweep.{k}": v for k, v in trial.swept.items()})
    try:
        with redirect_stderr(_Relay(board, trial.name)):
            train(
                trial.recipe,
                trial.data,
                order.out,
                order.workers,
                trial.starting_model,
                refresh_data=order.refresh_data,
            )
    except TsmnetError as error:
        return error
    return None
