"""Splits by a stable hash, for recordings that have no official one."""

from collections import Counter
from collections.abc import Iterable

from pipelines.data.hashing import stable_fraction
from pipelines.prepare.source.layouts import Labels

HELD_OUT_SHARE = 0.05  # for validation, and again for test
FEWEST_GROUPS_TO_FILL = 20  # from here on, one group is no more than that share


def assign_splits(recordings: Iterable[Labels], *, fill: bool = False) -> dict[str, str]:
    """The split of each group, which depends only on which groups there are.

    A hash decides, so adding recordings moves none. The exception is a group that is lent to a
    split that the hash left empty: always to training, and with `fill` to the other two as well.
    """
    splits = {}
    movable = set()
    for labels in recordings:
        splits[labels.group] = labels.split or _by_hash(labels)
        if not labels.split:
            movable.add(labels.group)
    if movable and "train" not in splits.values():
        splits[max(movable, key=stable_fraction)] = "train"
    if fill and len(movable) >= FEWEST_GROUPS_TO_FILL:
        for empty in [name for name in ("validation", "test") if name not in splits.values()]:
            largest = Counter(splits.values()).most_common(1)[0][0]
            lent = min((g for g in movable if splits[g] == largest), key=stable_fraction)
            splits[lent] = empty
    return splits


def _by_hash(labels: Labels) -> str:
    fraction = stable_fraction(labels.group)
    if fraction < HELD_OUT_SHARE:
        return "validation"
    return "test" if fraction < 2 * HELD_OUT_SHARE and labels.may_be_test else "train"
