"""Which split each recording goes to: its data set's own, or else one by a stable hash."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

from pipelines.data.corpus import SPLITS
from pipelines.data.hashing import stable_fraction
from pipelines.prepare.source.layouts import Labels

HELD_OUT_SHARE = 0.05  # for validation, and again for test
FEWEST_GROUPS_TO_FILL = 20  # from here on, one group is no more than that share
# Such as train, test_data, dev-clean, train-000.tar and test-00000-of-00001.parquet.
SPLIT_NAME = re.compile(
    r"(?:(?P<train>train(?:ing)?)|(?P<validation>val|valid|validation|dev)|(?P<test>test(?:ing)?))"
    r"(?:[-_. ](?:clean|other|data|set|\d).*|\.(?:zip|parquet|tar.*|t[gbx]z2?))?",
    re.IGNORECASE,
)
NAMED = "//"  # between a split's name and the rest of a group; no path has it


def named_split(path: str) -> str | None:
    """By the outermost folder or archive that is named like one."""
    matches = filter(None, map(SPLIT_NAME.fullmatch, path.split("/")[:-1]))
    return next((match.lastgroup for match in matches), None)


def in_named_split(labels: Labels, path: str) -> Labels:
    split = named_split(path)
    return replace(labels, group=f"{split}{NAMED}{labels.group}", split=split) if split else labels


def split_named_in(group: str) -> str | None:
    split, found, _ = group.partition(NAMED)
    return split if found and split in SPLITS else None


def find_copies(segments: Iterable[tuple[str, str]]) -> Iterator[tuple[str, str]]:
    """From each segment's digest and group: pairs of groups that share some audio."""
    first = dict[str, str]()
    for digest, group in segments:
        if first.setdefault(digest, group) != group:
            yield first[digest], group


def assign_splits(
    recordings: Iterable[Labels], copies: Iterable[tuple[str, str]] = (), *, fill: bool = False
) -> dict[str, str]:
    """The split of each group, which depends only on which groups there are.

    A hash decides, so adding recordings moves none, with two exceptions. Groups that share audio
    take the first of their splits, so a new copy never moves training audio into a test. And a
    group is lent to a split that the hash left empty: always to training, and with `fill` to the
    other two as well.
    """
    leaders = _leaders(copies)
    splits = dict[str, str]()  # by leader
    groups, fixed = set[str](), set[str]()
    for labels in recordings:
        groups.add(labels.group)
        leader, split = leaders.get(labels.group, labels.group), labels.split or _by_hash(labels)
        if labels.group in leaders:
            split = min(split, splits.get(leader, split), key=SPLITS.index)
        splits[leader] = split
        if labels.split:
            fixed.add(leader)
    movable = splits.keys() - fixed
    if movable and "train" not in splits.values():
        splits[max(movable, key=stable_fraction)] = "train"
    if fill and len(movable) >= FEWEST_GROUPS_TO_FILL:
        for empty in [name for name in ("validation", "test") if name not in splits.values()]:
            largest = Counter(splits[group] for group in movable).most_common(1)[0][0]
            lent = min((g for g in movable if splits[g] == largest), key=stable_fraction)
            splits[lent] = empty
    return {group: splits[leaders.get(group, group)] for group in groups}


def _leaders(copies: Iterable[tuple[str, str]]) -> dict[str, str]:
    """For each group that shares audio: the least of all that it is linked to."""
    leaders = dict[str, str]()

    def leader(group: str) -> str:
        while (above := leaders.setdefault(group, group)) != group:
            leaders[group] = group = leaders[above]
        return group

    for pair in copies:
        least, other = sorted(map(leader, pair))
        leaders[other] = least
    return {group: leader(group) for group in [*leaders]}


def _by_hash(labels: Labels) -> str:
    fraction = stable_fraction(labels.group)
    if fraction < HELD_OUT_SHARE:
        return "validation"
    return "test" if fraction < 2 * HELD_OUT_SHARE and labels.may_be_test else "train"
