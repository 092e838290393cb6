"""The train job on the driver: check, start or resume, follow, export and register."""

import threading
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass

from pipelines import registry, tracking
from pipelines.cluster import ray_session
from pipelines.console import count, note, progress
from pipelines.corpus import Corpus
from pipelines.model_source import write_model_folder
from pipelines.storage import Place, StorageError
from pipelines.train.checkpoints import Checkpoint
from pipelines.train.courier import Courier, describe_alarm
from pipelines.train.crops import Split
from pipelines.train.journal import Event
from pipelines.train.launch import fit
from pipelines.train.loop import Plan
from pipelines.train.recipe import Recipe
from pipelines.train.scale import Scale, choose_scale
from pipelines.train.start import start_or_resume
from pipelines.visibility import SharedPaths
from pipelines.work.lease import lease
from tsmnet.errors import DivergedError, TsmnetError, UsageError
from tsmnet.models.folder import model_files

SHOWN = {"train/discriminator": "D", "train/loss": "loss", "train/ar": "AR", "train/nr": "NR"}


@dataclass(frozen=True)
class Summary:
    steps: int
    model: Place
    best: Place | None
    version: str  # a models:/ URI
    run: tracking.Run


def train(recipe: Recipe, data: Mapping[str, Place], out: Place, workers: int | None) -> Summary:
    corpora = _open_corpora(recipe, data)
    training = {name: Split.of(corpus, "train") for name, corpus in corpora.items()}
    validation = {name: Split.of(corpus, "validation") for name, corpus in corpora.items()}
    for name in corpora:
        if not training[name].segments:
            raise UsageError(f"{data[name]} has no recordings in its train split")
        if not validation[name].segments:
            note(f"{name} has no validation split; validating on fixed crops of its train split")
            validation[name] = training[name]
    tracking.client()
    with lease(out), ray_session([out, *data.values()]) as shared:
        scale = choose_scale(workers, recipe.runtime)
        plan, run, reached = start_or_resume(Plan(recipe, out, training, validation), corpora)
        with tracking.ending(run), closing(Courier(plan.journal, run)) as courier:
            if not reached.has_ended(plan.recipe):
                _follow(plan, scale, shared, courier)
            return _conclude(plan, run, courier)


def _open_corpora(recipe: Recipe, data: Mapping[str, Place]) -> dict[str, Corpus]:
    needed = dict.fromkeys(name for stage in recipe.stages for name in stage.data)
    if needed.keys() != data.keys():
        wanted = " ".join(f"--data {name}=DEST" for name in needed)
        raise UsageError(f"the recipe needs {wanted}, but was given {', '.join(data) or 'none'}")
    corpora = {name: Corpus.open(data[name]) for name in needed}
    for corpus in corpora.values():
        if corpus.sample_rate != recipe.model.sample_rate:
            raise UsageError(
                f"{corpus.place} is at {corpus.sample_rate} Hz, but the recipe trains at"
                f" {recipe.model.sample_rate} Hz; prepare it with that --sample-rate"
            )
    return corpora


def _follow(plan: Plan, scale: Scale, shared: SharedPaths, courier: Courier) -> None:
    stages, is_over = plan.recipe.stages, threading.Event()
    total = sum(stage.steps for stage in stages)

    def show(events: list[Event]) -> None:
        for event in events:
            values = event.get("values", {})
            if event["kind"] in ("alarm", "note"):
                note(f"warning: {event.get('text') or describe_alarm(event)}")
            elif values.get("stage", len(stages)) < len(stages):
                shown = (f"{v} {values[k]:.3g}" for k, v in SHOWN.items() if k in values)
                where = f"{stages[values['stage']].name}, step {event['step']:,} of {total:,}"
                report(event["step"], ", ".join([where, *shown]))

    def watch() -> None:
        while not is_over.wait(1):
            with suppress(StorageError):  # the workers report it, if it lasts
                show(courier.poll())

    note(f"Training with {count(scale.workers, 'GPU worker' if scale.on_gpus else 'CPU worker')}")
    with progress("Training", total) as report:
        watcher = threading.Thread(target=watch, name="progress", daemon=True)
        watcher.start()
        try:
            fit(plan, scale, shared)
        finally:
            is_over.set()
        watcher.join()
        show(courier.poll())


def _conclude(plan: Plan, run: tracking.Run, courier: Courier) -> Summary:
    recipe, last = plan.recipe, plan.checkpoints.latest(note)
    files, model = model_files(recipe.model, last.model_weights), plan.out / "model"
    write_model_folder(model, files)
    best = _export_best(plan, last)
    courier.poll()
    is_delivered = courier.drain(recipe.runtime.tracking_patience)
    if last.progress.has_diverged(recipe):
        raise DivergedError(
            f"training diverged, and {recipe.recovery.max_tries} recoveries did not help"
            f" ({last.progress.last_trouble}). Nothing was registered; the last healthy model,"
            f" from step {last.progress.step} of {recipe.stages[last.progress.stage].name},"
            f" is at {model}"
        )
    try:
        if not is_delivered:
            raise TsmnetError(courier.problem)
        version = registry.register(recipe.name, files, run)
    except TsmnetError as error:
        raise TsmnetError(
            f"{error}. Training is complete and the model is at {model}; run the same command"
            " again to send what is left and register it"
        ) from None
    return Summary(last.progress.total_step, model, best, version.uri, run)


def _export_best(plan: Plan, last: Checkpoint) -> Place | None:
    best = last.progress.best.get(last.progress.stage)
    for listed in plan.checkpoints.listing():
        if best and listed.serial == best.serial and (checkpoint := plan.checkpoints.load(listed)):
            write_model_folder(
                plan.out / "best", model_files(plan.recipe.model, checkpoint.model_weights)
            )
            return plan.out / "best"
    return None
