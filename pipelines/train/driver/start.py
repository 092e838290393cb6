"""Starts a run, or checks that an existing one may go on, also after it was copied or renamed."""

import socket
from contextlib import suppress
from dataclasses import replace
from typing import Any

import yaml

from pipelines.console import note
from pipelines.data.snapshots import Pin, Snapshot, read_pins
from pipelines.data.trained_on import read_trained_on
from pipelines.storage import LocalPath, StorageError, StoragePath, storage_path
from pipelines.storage.formats import Format
from pipelines.storage.run_files import RUN_FILE, Listed, read_run
from pipelines.storage.tables import DamagedError, read_document, write_document
from pipelines.tracking import runs, tags
from pipelines.tracking.model_source import PinnedModel, resolve_model
from pipelines.train.checkpoints import Progress
from pipelines.train.driver.corpora import RunCorpora
from pipelines.train.journal import History
from pipelines.train.recipe.checks import harmful_changes
from pipelines.train.recipe.reading import flatten, parse_recipe
from pipelines.train.recipe.schema import Recipe
from pipelines.train.worker.loop import Plan
from tsmnet.errors import ModelError, UsageError
from tsmnet.training.learner import ComputeConfig
from tsmnet.utils.atomic import PARTIAL_PREFIX


def checked_start(recipe: Recipe, out: StoragePath) -> tuple[Recipe, PinnedModel | None]:
    """What can be refused before Ray starts. Gives the final recipe, and any first model."""
    stored = read_run(out)
    if not stored or not (listing := Plan(recipe, out, {}, {}).checkpoints.listing()):
        return with_starting_model(recipe)
    old = parse_recipe(stored["recipe"], str(out / RUN_FILE))
    if recipe.start_from and type(old) is type(recipe):  # an alias may have moved since
        recipe = recipe.model_copy(update={"model": old.model})
    _refuse_harmful_changes(old, recipe, out, listing[-1])
    return recipe, None


def start_or_resume(
    plan: Plan, corpora: RunCorpora, first: PinnedModel | None
) -> tuple[Plan, runs.Run, Progress]:
    """The plan with its data, the MLflow run, and how far training is."""
    stored = read_run(plan.out)
    if stored and plan.checkpoints.listing():
        plan, reached = _resumed(plan, stored, corpora)
    else:
        plan = _started(plan, corpora, first, is_new=stored is None)
        reached = Progress()
    plan = replace(plan, training=corpora.training, validation=corpora.validation)
    fingerprints = corpora.fingerprints
    document = plan.recipe.model_dump(mode="json")
    params = flatten(document) | {f"corpus.{k}.fingerprint": v for k, v in fingerprints.items()}
    params |= {f"corpus.{name}.location": root for name, root in corpora.roots.items()}
    params |= corpora.selections
    run = _reopened(plan, stored, corpora, reached) if stored and stored["mlflow_run"] else None
    is_reopened = run is not None
    run = run or runs.start_run("train", plan.out.name, params, plan.out)
    with runs.explained("log the recipe"):
        if is_reopened and not reached.has_ended(plan.recipe):
            run.record_restart(reached.total_step, plan.out)
        if not (is_reopened and reached.has_ended(plan.recipe)):
            run.log_code()
        if stored:  # parameters cannot change
            changed = _changed(stored, document, fingerprints)
            run.set_tags({f"{k}.from-step-{reached.total_step}": v for k, v in changed.items()})
        if first:
            run.set_tags({tags.START_FROM: f"{first.version}, digest {first.digest}"})
        for name, fingerprint in fingerprints.items():
            run.log_corpus(name, corpora.roots[name], fingerprint, "training")
        _write_run_file(plan, fingerprints, run.id, stored)
        runs.client().log_text(run.id, yaml.safe_dump(document, sort_keys=False), "recipe.yaml")
    return plan, run, reached


def _changed(
    stored: dict[str, Any], recipe: dict[str, Any], fingerprints: dict[str, str]
) -> dict[str, Any]:
    was = flatten(stored["recipe"])
    corpora = fingerprints.items() - stored["corpora"].items()
    changed = {key: value for key, value in flatten(recipe).items() if was.get(key, value) != value}
    return changed | {f"corpus.{name}.fingerprint": fingerprint for name, fingerprint in corpora}


def _reopened(
    plan: Plan, stored: dict[str, Any], corpora: RunCorpora, reached: Progress
) -> runs.Run | None:
    """None if it needs a new MLflow run, which will then be sent the earlier steps too."""
    snapshots = [*corpora.snapshots.values()]
    release_old_pins(plan.out, stored, snapshots)
    if original := find_original(plan.out, stored, snapshots):
        note(f"{plan.out} is a copy of {original}, and goes on in an MLflow run of its own")
    elif run := runs.reopen_run(stored["mlflow_run"]):
        return run
    if not History(plan.journal).replay() and reached.total_step:
        note(f"warning: the metrics before step {reached.total_step:,} may be only in the old run")
    return None


def _started(plan: Plan, corpora: RunCorpora, first: PinnedModel | None, *, is_new: bool) -> Plan:
    for name in ("model", "best", "checkpoints"):
        if is_new and any((plan.out / name).walk()):
            raise UsageError(f"{plan.out / name} exists but is no run's; choose another --out")
        if any((plan.out / name).walk()):
            raise UsageError(
                f"the run at {plan.out} has no checkpoints left, and starting over would replace"
                f" {plan.out / name}; choose another --out"
            )
    recipe = plan.recipe
    learner = plan.new_learner(ComputeConfig(), 0)
    if first:
        learner.load_weights(first.load("cpu").weights)
    corpora.start(recipe)
    corpora.record_trained_on(read_trained_on(first) if first else {}, {})
    _write_run_file(plan, corpora.fingerprints, None, None)
    plan.checkpoints.save(1, Progress(), learner.state())
    return plan


def with_starting_model(recipe: Recipe) -> tuple[Recipe, PinnedModel | None]:
    """The starting model's shape replaces the recipe's `model` section."""
    if recipe.start_from is None:
        return recipe, None
    try:
        pinned = resolve_model(recipe.start_from)
        model = pinned.load("cpu")
    except ModelError as error:
        raise ModelError(f"start_from: {error}") from None
    for key in ("architecture",) if recipe.takes_any_rate else ("architecture", "sample_rate"):
        if (found := getattr(model.config, key, None)) != (wanted := getattr(recipe.model, key)):
            raise UsageError(f"start_from: {recipe.start_from} has {key} {found}, not {wanted}")
    document = recipe.model_dump(mode="json") | {"model": model.config.model_dump(mode="json")}
    return parse_recipe(document, f"the recipe, starting from {recipe.start_from}"), pinned


def _resumed(plan: Plan, stored: dict[str, Any], corpora: RunCorpora) -> tuple[Plan, Progress]:
    old = parse_recipe(stored["recipe"], str(plan.out / RUN_FILE))
    recipe = plan.recipe
    last = plan.checkpoints.latest(lambda text: note(f"warning: {text}"))
    reached = last.progress
    _refuse_harmful_changes(old, recipe, plan.out, last.listed)
    is_validation_new = corpora.resume(recipe, stored["corpora"], reached.stage)
    corpora.record_trained_on({}, stored["corpora"])
    is_validation_new |= old.validation.clips != recipe.validation.clips
    if is_validation_new and reached.stage in reached.best and not reached.has_ended(recipe):
        note("The validation audio has changed, so the best checkpoint is chosen anew from here on")
        best = {stage: found for stage, found in reached.best.items() if stage != reached.stage}
        forgotten = dict.fromkeys(("error", "start", "best")) | {"recent": (), "rises": 0}
        guard = reached.guard.model_copy(update=forgotten)
        reached = reached.model_copy(update={"best": best, "guard": guard, "start": None})
        serial, tensors = plan.checkpoints.next_serial(), dict(last.tensors)
        plan.checkpoints.save(serial, reached, tensors, is_interim=last.listed.is_interim)
    if not reached.has_ended(recipe) and any((plan.out / "model").walk()):
        note(f"{plan.out / 'model'} and {plan.out / 'best'} will be replaced when the run ends")
    folder = plan.checkpoints.root
    folder.delete([e.name for e in folder.walk(hidden=True) if e.name.startswith(PARTIAL_PREFIX)])
    note(f"Resuming at step {reached.step:,} of {recipe.stages[reached.stage].name}")
    return plan, reached


def _refuse_harmful_changes(old: Recipe, new: Recipe, out: StoragePath, last: Listed) -> None:
    if changes := harmful_changes(old, new, last.stage, has_stepped=last.step > 0):
        raise UsageError(
            f"{out} holds a run with other settings ({'; '.join(changes)}). Undo the change,"
            " or use another --out; `--set start_from=MODEL` carries weights over"
        )


def _write_run_file(
    plan: Plan, fingerprints: dict[str, str], run_id: str | None, stored: dict[str, Any] | None
) -> None:
    recipe = plan.recipe.model_dump(mode="json")
    now = {"mlflow_run": run_id, "corpora": fingerprints, "recipe": recipe, **place_of(plan.out)}
    write_document(plan.out / RUN_FILE, (stored or {}) | now, Format.RUN)


def place_of(out: StoragePath) -> dict[str, str]:
    """For `run.json`."""
    return {"location": out.url, "host": socket.gethostname()}


def find_original(
    out: StoragePath, stored: dict[str, Any], snapshots: list[Snapshot]
) -> StoragePath | None:
    """The other folder that has the same MLflow run. Pins lead to one that was not recorded."""
    places = [pin.holder for snapshot in snapshots for pin in _other_pins(out, snapshot)]
    for url in [stored["location"]] if stored["location"] else places:
        place = storage_path(url)
        with suppress(StorageError, DamagedError):
            there = read_document(place / RUN_FILE)
            is_itself = (place / RUN_FILE).is_same_file(out / RUN_FILE)
            if there and not is_itself and there["mlflow_run"] == stored["mlflow_run"]:
                return place
    return None


def release_old_pins(out: StoragePath, stored: dict[str, Any], snapshots: list[Snapshot]) -> None:
    """Those under a name that the run no longer has."""
    is_same_host = stored["host"] == socket.gethostname()
    for snapshot in snapshots:
        for pin in _other_pins(out, snapshot):
            holder = storage_path(pin.holder)
            # A path that is missing here may still be there on another machine.
            is_ours = is_same_host and pin.holder == stored["location"]
            can_be_seen = isinstance(snapshot.corpus, LocalPath) and not stored["location"]
            with suppress(StorageError):
                if (is_ours or can_be_seen) and not (holder / RUN_FILE).stat():
                    snapshot.release(holder)


def _other_pins(out: StoragePath, snapshot: Snapshot) -> list[Pin]:
    with suppress(StorageError, DamagedError):
        pins = read_pins(snapshot.corpus)
        return [p for p in pins if p.snapshot.token == snapshot.token and p.holder != str(out)]
    return []
