"""A sweep's runs, ranked by their stretched distance on the same held-out clips."""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from pipelines.status.run_facts import last_scores
from pipelines.storage import StoragePath
from pipelines.storage.checkpoint_files import read_run
from pipelines.train.checkpoints import Scores
from tsmnet.quality.intervals import estimate

Facts = dict[str, Any]
COPIED = ("state", "step", "steps", "registered", "model", "error")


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
