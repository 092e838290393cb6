"""What a run's files say of it, and how the runs of a sweep rank."""

import itertools
import math
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from pipelines.storage import StoragePath
from pipelines.storage.run_files import CHECKPOINT_FOLDER, RUN_FILE, Listed, read_header, read_run
from pipelines.train.checkpoints import CheckpointFolder, Progress, Scores
from pipelines.train.driver.display import describe_result
from pipelines.train.journal import read_state
from pipelines.train.recipe.reading import parse_recipe
from pipelines.train.recipe.schema import Recipe
from pipelines.train.worker.loop import Plan
from tsmnet.models.folder import CONFIG_FILE
from tsmnet.quality.statistics import estimate

LOOKS_AT_A_BUSY_RUN = 5
Facts = dict[str, Any]
COPIED = ("state", "step", "steps", "registered", "model", "error")


def run_facts(
    root: StoragePath, stored: dict[str, Any], job: dict[str, Any] | None
) -> dict[str, Any]:
    """`job` is the lease of the one that is alive."""
    recipe = parse_recipe(stored["recipe"], str(root / RUN_FILE))
    plan = Plan(recipe, root, {}, {})
    live = read_state(plan.journal)
    listing, newest, saved = _newest(plan.checkpoints)
    # Without its job, a run is where it would resume.
    progress = Progress.model_validate(live["progress"]) if live and (job or not newest) else saved
    stage = recipe.stages[progress.stage]
    speed = live.get("steps_per_second")
    steps_left = max(0, stage.steps - progress.step)
    steps_left += sum(later.steps for later in recipe.stages[progress.stage + 1 :])
    best = saved.best.get(max(saved.best, default=0))
    best_file = next((c.name for c in listing if best and c.serial == best.serial), None)
    reported = max(live.get("time", 0), job.get("began", 0) if job else 0)
    state = _state(root, progress, recipe)
    exported = {name: root / name for name in ("model", "best") if state != "stopped"}
    found = {name: folder.url for name, folder in exported.items() if (folder / CONFIG_FILE).stat()}
    return {
        "kind": "run",
        "state": state,
        "error": f"training diverged ({progress.last_trouble})" if state == "diverged" else None,
        "model": found.get("model"),
        "best_model": found.get("best"),
        "name": recipe.name,
        "mlflow_run": stored["mlflow_run"],
        "stage": stage.name,
        "stage_number": progress.stage + 1,
        "stages": len(recipe.stages),
        "stage_step": progress.step,
        "stage_steps": stage.steps,
        "step": progress.total_step,
        "steps": progress.total_step + steps_left,
        "steps_per_second": speed,
        "seconds_left": steps_left / speed if speed else None,
        "seconds_since_report": max(0, time.time() - reported) if reported else None,
        "restarts": live.get("restarts", 0),
        "validation": progress.validated and progress.validated.model_dump(exclude={"scores"}),
        "result": describe_result(saved, recipe),
        "checkpoint": newest and (plan.checkpoints.root / newest.name).url,
        "best": best
        and best_file
        and {
            "checkpoint": (plan.checkpoints.root / best_file).url,
            "measure": best.measure,
            "score": best.score,
        },
        "guard": _guard(progress, recipe),
        "rollbacks": list(progress.rollbacks or filter(None, [progress.last_trouble])),
    }


def last_scores(root: StoragePath) -> Scores | None:
    validated = _newest(CheckpointFolder(root / CHECKPOINT_FOLDER))[2].validated
    return validated.scores if validated else None


def _newest(folder: CheckpointFolder) -> tuple[list[Listed], Listed | None, Progress]:
    for _ in range(LOOKS_AT_A_BUSY_RUN):
        listing = folder.listing()
        for listed in reversed(listing):
            if header := read_header(folder.root / listed.name):
                return listing, listed, Progress.model_validate(header.progress)
            if not (folder.root / listed.name).stat():
                break  # pruned, so there are newer ones
    return [], None, Progress()


def _state(root: StoragePath, progress: Progress, recipe: Recipe) -> str:
    if progress.has_diverged(recipe):
        return "diverged"
    is_exported = (root / "model" / CONFIG_FILE).stat()
    return "finished" if progress.has_ended(recipe) and is_exported else "stopped"


def _guard(progress: Progress, recipe: Recipe) -> dict[str, Any]:
    guard = progress.guard
    state = "suspicious" if guard.suspected else "calm"
    return {
        "state": "warming up" if guard.steps <= recipe.guard.warmup else state,
        "suspected_since": guard.suspected,
        "metrics": guard.present,
        "tries": progress.tries,
        "max_tries": recipe.recovery.max_tries,
        "learning_rate_scales": progress.rate_scales,
    }


def sweep_facts(root: StoragePath, stored: Facts, read: Callable[[StoragePath], Facts]) -> Facts:
    """`read` gives a run's own facts."""
    runs, scores = [], dict[str, Scores]()
    for name, swept in stored["runs"].items():
        folder = root / name
        facts = read(folder) if read_run(folder) else {"state": "waiting"}
        own = {key: facts.get(key) for key in COPIED}
        unranked = dict.fromkeys(("rank", "distance", "behind", "noise", "within_noise"))
        runs.append({"name": name, "path": folder.url, "swept": swept, **own, **unranked})
        # The clips of an earlier stage, or fewer steps, would make it no fair match.
        if facts["state"] == "finished" and (found := last_scores(folder)):
            scores[name] = found
    _rank([run for run in runs if run["name"] in scores], scores)
    runs.sort(key=lambda run: run["rank"] or math.inf)
    states = {run["state"] for run in runs}
    state = "stopped" if states - {"finished", "diverged"} else "finished"
    return {
        "kind": "sweep",
        "state": "diverged" if state == "finished" and "diverged" in states else state,
        "mlflow_run": stored["mlflow_run"],
        "keys": [*dict.fromkeys(key for run in runs for key in run["swept"])],
        "runs": runs,
        "registered": runs[0]["registered"] if runs[0]["rank"] else None,
    }


def _rank(runs: list[Facts], scores: dict[str, Scores]) -> None:
    """Only those that were validated on the most common clips."""
    if not runs:
        return
    [(clips, _)] = Counter(one.clips for one in scores.values()).most_common(1)
    runs = [run for run in runs if scores[run["name"]].clips == clips]
    for run in runs:
        run["distance"] = float(np.mean(scores[run["name"]].distances))
    runs.sort(key=lambda run: run["distance"])
    twins = (pair for pair in itertools.combinations(runs, 2) if _differ_only_by_seed(*pair))
    by_seed = max((worse["distance"] - better["distance"] for better, worse in twins), default=0)
    best = scores[runs[0]["name"]].distances
    runs[0]["rank"] = 1
    for rank, run in enumerate(runs[1:], 2):
        margin = estimate(np.subtract(scores[run["name"]].distances, best)).margin
        behind, noise = run["distance"] - runs[0]["distance"], max(margin, by_seed)
        run |= {"rank": rank, "behind": behind, "within_noise": behind <= noise}
        run["noise"] = noise if math.isfinite(noise) else None


def _differ_only_by_seed(one: Facts, other: Facts) -> bool:
    return bool(one["swept"] | {"seed": ""} == other["swept"] | {"seed": ""})
