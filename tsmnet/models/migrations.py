"""Brings a hybrid of format version 1, 2 or 3 to today's, as it is read.

Each of those versions had a signal path of its own. Their weights now run on today's: a feature
that they never saw gets no weight, and what they had for a part that is gone is cut off.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

LAST_OLD_VERSION = 3
# The inputs of version 4's networks, and the number of a refiner's outputs.
FEATURES = "level prominence flatness flux rise height speed strain fit attack exactness onset"
FEATURES += " noisiness narrowband_flatness narrowband_flux gain error held"
GATE_FEATURES = f"{FEATURES} short_gain short_error agreement".split()
REFINER_FEATURES = f"{FEATURES} short_share".split()
REFINER_OUTPUTS = 4
# Version 1's, which its settings could leave out.
OLD_REFINERS = [
    {"window": 4096, "overlap": 4, "dilations": [1, 2]},
    {"window": 1024, "overlap": 4, "dilations": [1, 3]},
]


def needs_migration(settings: object, format_version: int) -> bool:
    """The version is a model's or a run's: they have kept step."""
    is_hybrid = isinstance(settings, Mapping) and settings.get("architecture") == "hybrid"
    return is_hybrid and format_version <= LAST_OLD_VERSION


def migrated_settings(old: Mapping[str, Any]) -> dict[str, Any]:
    settings = {"refiners": OLD_REFINERS} | _without(old, "version")
    if "gate" in settings:
        settings["gate"] = _without(settings["gate"], "blends")
    if isinstance(refiners := settings["refiners"], list):
        settings["refiners"] = [_without(refiner, "blends") for refiner in refiners]
    return settings


def migrated_tensor(name: str, tensor: np.ndarray) -> np.ndarray:
    """A weight, or an optimiser's moment for one. The number of its inputs tells its version.

    One of a shape that no version had is left as it is, for loading to refuse.
    """
    network, _, layer = name.rpartition(".")[0].rpartition(".")
    is_gate = network == "gate"
    if layer == "exit" and not is_gate and tensor.ndim:
        return tensor[:REFINER_OUTPUTS]
    if layer != "entry" or tensor.ndim != 2:
        return tensor
    for version, blends in ((1, is_gate), (2, is_gate), (3, is_gate), (2, True)):
        had = _old_features(version, is_gate=is_gate, blends=blends)
        if len(had) == tensor.shape[1]:
            columns, nothing = dict(zip(had, tensor.T, strict=True)), np.zeros_like(tensor[:, 0])
            features = GATE_FEATURES if is_gate else REFINER_FEATURES
            return np.stack([columns.get(feature, nothing) for feature in features], 1)
    return tensor


def _old_features(version: int, *, is_gate: bool, blends: bool) -> list[str]:
    names = "level prominence flatness flux rise height speed strain fit attack"
    names += " narrowband_flatness narrowband_flux gain error"
    names += " short_gain short_error" * blends + " short_share" * (not is_gate)
    names += (" exactness onset" + " agreement" * blends) * (version != 1)
    return (names + " noisiness" * (version == 3)).split()


def _without(settings: Any, key: str) -> Any:
    """Settings that are no mapping are left for validation to refuse."""
    if not isinstance(settings, Mapping):
        return settings
    return {name: value for name, value in settings.items() if name != key}
