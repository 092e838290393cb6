"""The train job on the driver: check, start or resume, follow, export and register."""

import threading
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass

from pipelines.console import count, current_activity, note, progress
from pipelines.data.trained_on import TRAINED_ON_FILE
from pipelines.environment import cluster_address
from pipelines.runtime.cluster import ray_session
from pipelines.runtime.gauges import Gauges
from pipelines.runtime.resources import Demand
from pipelines.storage import StorageError, StoragePath
from pipelines.tracking import registry, runs, system_metrics
from pipelines.tracking.model_source import PinnedModel, write_model_folder
from pipelines.train.checkpoints import Checkpoint
from pipelines.train.driver.corpora import RunCorpora, trained_on_file
from pipelines.train.driver.display import describe_result, show_events
from pipelines.train.driver.launch import Launcher
from pipelines.train.driver.start import start_or_resume
from pipelines.train.driver.uploader import MetricsUploader
from pipelines.train.driver.workers import check_scale, choose_scale
from pipelines.train.recipe.schema import Recipe
from pipelines.train.worker.loop import Plan
from pipelines.work.lease import lease
from pipelines.work.outcome import recording_outcome
from tsmnet.errors import DivergedError, TsmnetError
from tsmnet.models.folder import model_files

WATCHER_SECONDS = 5  # with the store down it would take minutes


@dataclass(frozen=True)
class Summary:
    steps: int
    model: StoragePath
    best: StoragePath | None
    version: str  # a models:/ URI
    run: runs.Run
    verdict: str | None = None  # what it has gained


def train(
    recipe: Recipe,
    data: Mapping[str, StoragePath],
    out: StoragePath,
    workers: int | None,
    first: PinnedModel | None,
    *,
    refresh_data: bool = False,
) -> Summary:
    """`recipe` and the `first` model are as `checked_start` gives them."""
    corpora = RunCorpora(out, data, refresh_data)
    corpora.check(recipe)
    registry.check_usable(recipe.name)
    with lease(out) as is_taken_over, ray_session([out, *data.values()]) as shared:
        check_scale(workers, recipe.runtime)
        plan, run, reached = start_or_resume(Plan(recipe, out, {}, {}), corpora, first)

        def on_interrupt() -> bool:
            if not is_taken_over.is_set():
                run.end("KILLED")  # now, because SIGKILL may come before the checkpoint is written
            return not is_taken_over.is_set()

        with (
            runs.ending(run),
            recording_outcome(out, run.id) as outcome,
            closing(MetricsUploader(plan.journal, run)) as uploader,
        ):
            note(f"Tracking in MLflow {run}")
            if not reached.has_ended(plan.recipe):
                launcher = Launcher(plan, shared, on_interrupt, _sampled_on_nodes(run))
                _follow(launcher, choose_scale(workers, recipe.runtime), uploader)
            summary = _conclude(plan, run, uploader)
            outcome["registered"] = summary.version
        corpora.release()
        return summary


def _sampled_on_nodes(run: runs.Run) -> tuple[str, str] | None:
    """The driver samples its own machine. Only a server can be reached from the others."""
    is_possible = cluster_address() and not runs.sqlite_file()
    return (run.id, runs.tracking_uri()) if is_possible and system_metrics.are_wanted() else None


def _follow(launcher: Launcher, scale: Demand, uploader: MetricsUploader) -> None:
    plan = launcher.plan
    is_over = threading.Event()

    def watch() -> None:
        gauges, is_last = Gauges(), False
        while not is_last:
            is_last = is_over.wait(1)
            if activity := current_activity():
                activity.failures = launcher.plan.restarts
            gauges.publish()
            with suppress(StorageError):  # the workers report it, if it lasts
                show_events(uploader.poll(), plan.recipe, report)

    note(f"Training with {count(scale.workers, 'GPU worker' if scale.gpus else 'CPU worker')}")
    with progress("Training", sum(stage.steps for stage in plan.recipe.stages)) as report:
        watcher = threading.Thread(target=watch, name="progress", daemon=True)
        watcher.start()
        try:
            launcher.fit(scale)
        finally:
            is_over.set()
            watcher.join(WATCHER_SECONDS)  # it shows what the workers wrote last
        watcher.join()


def _conclude(plan: Plan, run: runs.Run, uploader: MetricsUploader) -> Summary:
    recipe = plan.recipe
    last = plan.checkpoints.latest(note)
    listed = trained_on_file(plan.out).read_if_present()
    trained_on = {TRAINED_ON_FILE: listed} if listed else {}
    files = model_files(recipe.model, last.model_weights) | trained_on
    model = plan.out / "model"
    write_model_folder(model, files)
    best = _export_best(plan, last, trained_on)
    uploader.poll()
    is_delivered = uploader.drain(recipe.runtime.tracking_patience)
    if last.progress.has_diverged(recipe):
        raise DivergedError(
            f"training diverged, and {recipe.recovery.max_tries} recoveries did not help"
            f" ({last.progress.last_trouble}). Nothing was registered; the last healthy model,"
            f" from step {last.progress.step} of {recipe.stages[last.progress.stage].name},"
            f" is at {model}"
        )
    try:
        if not is_delivered:
            raise TsmnetError(uploader.problem)
        version = registry.register(recipe.name, files, run)
    except TsmnetError as error:
        raise TsmnetError(
            f"{error}. Training is complete and the model is at {model}; run the same command"
            " again to send what is left and register it"
        ) from None
    result = describe_result(last.progress, plan.recipe)
    return Summary(last.progress.total_step, model, best, version.uri, run, result)


def _export_best(plan: Plan, last: Checkpoint, trained_on: dict[str, bytes]) -> StoragePath | None:
    best = last.progress.best.get(last.progress.stage)
    for listed in plan.checkpoints.listing():
        if best and listed.serial == best.serial and (checkpoint := plan.checkpoints.load(listed)):
            write_model_folder(
                plan.out / "best",
                model_files(plan.recipe.model, checkpoint.model_weights) | trained_on,
            )
            return plan.out / "best"
    return None
