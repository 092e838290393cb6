"""Splits by a stable hash, for recordings that have no official one."""

import hashlib
from collections.abc import Iterable

from pipelines.prepare.layouts import Labels

HELD_OUT_SHARE = 0.05  # for validation, and again for test


def stable_fraction(text: str) -> float:
    """From 0 to 1, evenly spread, and the same on every machine."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=6).digest()) / 2**48


def assign_splits(recordings: Iterable[Labels]) -> dict[str, str]:
    """The split of each group. Adding recordings moves none, once there is training data."""
    splits, movable = {}, []
    for labels in recordings:
        splits[labels.group] = labels.split or _by_hash(labels)
        if not labels.split:
            movable.append(labels.group)
    if movable and "train" not in splits.values():
        splits[max(movable, key=stable_fraction)] = "train"
    return splits


def _by_hash(labels: Labels) -> str:
    fraction = stable_fraction(labels.group)
    if fraction < HELD_OUT_SHARE:
        return "validation"
    return "test" if fraction < 2 * HELD_OUT_SHARE and labels.may_be_test else "train"
