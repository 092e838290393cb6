"""Brings a hybrid's run of format version 1, 2 or 3 to today's, as it is read."""

from typing import Any

from pipelines.storage import StoragePath
from pipelines.storage.checkpoint_files import RUN_FILE, Header, Tensors
from pipelines.storage.tables import read_versioned_document
from tsmnet.models.migrations import migrated_settings, migrated_tensor, needs_migration

BEGAN_IN = "began_in_version"  # in the run's file, for good
IS_JUST_MIGRATED = "is_just_migrated"  # until the file is written again
LATER_LOSSES = ("waveform", "onsets", "pre_echo", "peaks", "hits", "texture")  # off if not stored


def read_run(run: StoragePath) -> dict[str, Any] | None:
    """The run's file, or None if there is none."""
    if (found := read_versioned_document(run / RUN_FILE)) is None:
        return None
    document, version = found
    recipe = document.get("recipe", {})
    if not needs_migration(recipe.get("model"), version):
        return document
    recipe = recipe | {"model": migrated_settings(recipe["model"])}
    recipe["loss"] = dict.fromkeys(LATER_LOSSES, 0) | recipe.get("loss", {})
    return document | {"recipe": recipe, BEGAN_IN: version, IS_JUST_MIGRATED: True}


def migrated_checkpoint(header: Header, tensors: Tensors) -> tuple[dict[str, Any], Tensors]:
    """Its progress and its tensors. The guard starts afresh: its levels were another path's."""
    if not header.is_old_hybrid:
        return header.progress, tensors
    progress = {k: v for k, v in header.progress.items() if k not in ("guard", "start")}
    # As `model/WEIGHT` or `optimiser/model/WEIGHT/MOMENT`.
    weights = {name: name.partition("model/")[2].partition("/")[0] for name in tensors}
    return progress, {name: migrated_tensor(weights[name], one) for name, one in tensors.items()}
