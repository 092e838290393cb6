"""Makes a run's folder and first checkpoint, or checks that an existing run may go on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import yaml

from pipelines import tracking
from pipelines.console import note
from pipelines.corpus import Corpus
from pipelines.model_source import resolve_model
from pipelines.tables import read_document, write_document
from pipelines.train.checkpoints import Progress
from pipelines.train.loop import Plan
from pipelines.train.recipe import Recipe
from pipelines.train.recipe_changes import harmful_changes
from pipelines.train.recipe_file import flatten, parse_recipe
from tsmnet.errors import UsageError
from tsmnet.files import PARTIAL_PREFIX
from tsmnet.models.base import Weights
from tsmnet.training.learner import Machine

RUN_FILE = "run.json"


def start_or_resume(
    plan: Plan, corpora: Mapping[str, Corpus]
) -> tuple[Plan, tracking.Run, Progress]:
    """The plan with its final recipe, the MLflow run, and how far training has come."""
    stored = read_document(plan.out / RUN_FILE)
    fingerprints = {name: corpus.fingerprint for name, corpus in corpora.items()}
    if stored and plan.checkpoints.listing():
        plan, reached = _resumed(plan, stored, fingerprints)
    else:
        plan, reached = _started(plan, stored is None, fingerprints), Progress()
    document = plan.recipe.model_dump(mode="json")
    params = flatten(document) | {f"corpus.{k}.fingerprint": v for k, v in fingerprints.items()}
    params |= {f"corpus.{name}.location": corpus.place for name, corpus in corpora.items()}
    run = tracking.reopen_run(stored["mlflow_run"]) if stored and stored["mlflow_run"] else None
    run = run or tracking.start_run("train", plan.out.name, params)
    _write_run_file(plan, fingerprints, run.id)
    with tracking.explained("log the recipe"):
        tracking.client().log_text(run.id, yaml.safe_dump(document, sort_keys=False), "recipe.yaml")
    return plan, run, reached


def _started(plan: Plan, is_new: bool, fingerprints: dict[str, str]) -> Plan:
    for name in ("model", "best", "checkpoints"):
        if is_new and any((plan.out / name).walk()):
            raise UsageError(f"{plan.out / name} exists but is no run's; choose another --out")
    recipe, weights = _with_starting_model(plan.recipe)
    plan = replace(plan, recipe=recipe)
    learner = plan.new_learner(Machine(), 0)
    if weights:
        learner.load_weights(weights)
    _write_run_file(plan, fingerprints, None)
    plan.checkpoints.save(1, Progress(), learner.state())
    return plan


def _with_starting_model(recipe: Recipe) -> tuple[Recipe, Weights | None]:
    """The starting model's shape replaces the recipe's `model` section."""
    if recipe.start_from is None:
        return recipe, None
    model = resolve_model(recipe.start_from).load("cpu")
    for key in ("architecture", "sample_rate"):
        if (found := getattr(model.config, key, None)) != (wanted := getattr(recipe.model, key)):
            raise UsageError(f"start_from: {recipe.start_from} has {key} {found}, not {wanted}")
    document = recipe.model_dump(mode="json") | {"model": model.config.model_dump(mode="json")}
    return parse_recipe(document, f"the recipe, starting from {recipe.start_from}"), model.weights


def _resumed(
    plan: Plan, stored: dict[str, Any], fingerprints: dict[str, str]
) -> tuple[Plan, Progress]:
    old, recipe = parse_recipe(stored["recipe"], str(plan.out / RUN_FILE)), plan.recipe
    if recipe.start_from and type(old) is type(recipe):  # an alias may have moved since
        recipe = recipe.model_copy(update={"model": old.model})
    reached = plan.checkpoints.latest(lambda text: note(f"warning: {text}")).progress
    changes = harmful_changes(old, recipe, reached.stage)
    changes += [
        f"the content of corpus {name} has changed"
        for name in old.stages[reached.stage].data
        if fingerprints.get(name) != stored["corpora"][name]
    ]
    if changes:
        raise UsageError(
            f"{plan.out} holds a run with other settings ({'; '.join(changes)}). Undo the change,"
            " or use another --out; `--set start_from=MODEL` carries weights over"
        )
    folder = plan.checkpoints.place
    folder.delete([e.name for e in folder.walk(hidden=True) if e.name.startswith(PARTIAL_PREFIX)])
    note(f"Resuming at step {reached.step:,} of {recipe.stages[reached.stage].name}")
    return replace(plan, recipe=recipe), reached


def _write_run_file(plan: Plan, fingerprints: dict[str, str], run_id: str | None) -> None:
    recipe = plan.recipe.model_dump(mode="json")
    write_document(
        plan.out / RUN_FILE, {"mlflow_run": run_id, "corpora": fingerprints, "recipe": recipe}
    )
