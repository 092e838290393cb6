"""Brings a run's file and checkpoints of an earlier format version to today's, as they are read.

Nothing else knows those versions. Their files stay as they are until the run writes new ones.
"""

from collections.abc import Mapping
from typing import Any

from tsmnet.errors import ModelError
from tsmnet.models.base import Weights
from tsmnet.models.folder import files_of_version
from tsmnet.models.migrations import (
    LAST_OLD_VERSION,
    migrated_settings,
    migrated_tensor,
    needs_migration,
)

Document = dict[str, Any]
BEGAN_IN = "began_in_version"  # in the run's file, for good
LATER_LOSSES = ("waveform", "onsets", "pre_echo", "peaks", "hits", "texture")  # off if not stored
HYBRID_RECIPES = ("hybrid", "live", "finetune")


def migrated_run(document: Document, version: int) -> Document:
    document = {"location": None, "host": None} | document  # recorded from version 3 on
    recipe = document.get("recipe", {})
    if not needs_migration(recipe.get("model"), version):
        return document
    recipe = recipe | {"model": migrated_settings(recipe["model"])}
    recipe["loss"] = dict.fromkeys(LATER_LOSSES, 0) | recipe.get("loss", {})
    return document | {"recipe": recipe, BEGAN_IN: version}


def built_in_recipes(run: Document) -> dict[str, Document]:
    """A migrated hybrid began with built-in recipes that have changed, so its own stands in."""
    return {name: run["recipe"] for name in HYBRID_RECIPES if BEGAN_IN in run}


def is_old_hybrid(version: int, tensors: Mapping[str, object]) -> bool:
    """Whether the checkpoint is of an earlier signal path."""
    return version <= LAST_OLD_VERSION and "model/gate.entry.weight" in tensors


def migrated_progress(old: Document, version: int, tensors: Mapping[str, object]) -> Document:
    progress = dict(old)
    measure = progress.pop("best_by", "mel_distance" if version == 1 else None)
    changes: Document = {}
    if measure == "mel_distance":
        changes = {"measure": measure, "is_outdated": True}
    guard = progress.get("guard", {})
    if is_old_hybrid(version, tensors):
        changes["is_outdated"] = True
        progress |= {"guard": {}, "start": None}  # their levels were another path's
    elif "start" not in guard and guard.get("error") is not None:
        progress["guard"] = guard | {"has_gained": True}  # it has passed the guard of its time
    best = {stage: found | changes for stage, found in progress.get("best", {}).items()}
    return progress | {"best": best}


def migrated_tensors(tensors: Weights, version: int) -> Weights:
    if not is_old_hybrid(version, tensors):
        return tensors
    # As `model/WEIGHT` or `optimiser/model/WEIGHT/MOMENT`.
    weights = {name: name.partition("model/")[2].partition("/")[0] for name in tensors}
    return {name: migrated_tensor(weights[name], one) for name, one in tensors.items()}


def model_settings(run: Document | None) -> Document:
    """For a checkpoint of version 1, from its run's file as that is stored."""
    if not run:
        raise ModelError(
            "a checkpoint of format version 1 opens only in its run's checkpoints folder,"
            " because its settings are in run.json"
        )
    return dict(run["recipe"]["model"])


def model_as_exported(settings: Document, weights: Weights, version: int) -> dict[str, bytes]:
    """An old hybrid's files in their own version, so that it keeps its digest; or else none."""
    if not needs_migration(settings, version):
        return {}
    return files_of_version(settings.get("version", 1), settings, weights)
