"""Which split each recording goes to: where it is stored, its data set's own, or one by a hash."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from pipelines.data.corpus import SPLITS, stable_fraction
from pipelines.prepare.source.layouts import Labels
from tsmnet.audio.names import without_suffix
from tsmnet.labels.fields import SOURCE

HELD_OUT_SHARE = 0.05  # for validation, and again for test
FEWEST_LEFT = 2  # groups, in a split that gives one up
Pair = tuple[int, int]  # of positions among the recordings
# A word, perhaps with a word such as "set" run on: testset, evaldata.
WORDS = {
    "test": "tests?|testing|eval|evaluation|holdout|heldout",
    "validation": "val|valid|validation|validate|validating",
    "train": "train|training|trainval",
    "dev": "dev|devel",
}
FILLERS = "sets?|data|dataset|audios?|wavs?|clips|files|split|samples|clean|noisy|other|segments"
DEVELOPMENT = "dev"  # validation, unless a data set has no other audio to train on
# Our `0.9x/a`, `a_0.9x` and `a_sp0_9`, lhotse's `a_sp0.9`, and Kaldi's `sp0.9-a`.
SPEED_MARK = re.compile(
    r"(?<![^/])(?:[\d.-]+x/|sp\d\.\d+-)|_\d(?:\.\d+)?x$"
    r"|(?:_sp(?:\d(?:[._]\d+)?(?:-\d(?:_\d+)?)?|mapped)(?:_p-?\d+(?:_\d+)?)?)+(?=\.|$)"
)
NAMED = "//"  # between a split's name and the rest of a group; no path has it


class Candidate(NamedTuple):
    labels: Labels
    stored: str | None = None  # the split that the corpus has it in


def pairs_sharing(keys: Iterable[tuple[Hashable, int]]) -> Iterator[Pair]:
    """From keys with their recordings' positions."""
    first = dict[Hashable, int]()
    for key, at in keys:
        if first.setdefault(key, at) != at:
            yield first[key], at


def speed_versions(
    positions: Mapping[tuple[int, str], int], labels: Sequence[Labels]
) -> Iterator[Pair]:
    """Recordings whose names, or whose labels, say that they are one at several speeds."""
    plain = {
        at: (without_suffix(name), SPEED_MARK.sub("", without_suffix(name)))
        for (_, name), at in positions.items()
    }
    marked = {bare for name, bare in plain.values() if name != bare}
    yield from pairs_sharing((bare, at) for at, (_, bare) in plain.items() if bare in marked)
    made_from = ((row.get(SOURCE), at) for at, one in enumerate(labels) for row in one.rows)
    yield from pairs_sharing(((str(name), labels[at].split), at) for name, at in made_from if name)


def assign_splits(recordings: Sequence[Candidate], copies: Iterable[Pair] = ()) -> list[str | None]:
    """What is stored keeps its split. The rest follow their copies and their groups.

    None is for a new recording that has audio of two splits, and so can be in neither.
    """
    copies = list(copies)
    splits = [one.stored for one in recordings]
    groups = pairs_sharing((one.labels.group, at) for at, one in enumerate(recordings))
    families = _Sets([*copies, *groups])
    sounds = _Sets(copies)
    of_family = _first_splits(recordings, families)
    of_family |= _drawn(recordings, families, of_family)
    # A corpus of an earlier release may have one sound in two splits. Its copies go to training.
    stored_sounds = _Sets(pair for pair in copies if splits[pair[0]] and splits[pair[1]])
    of_sound, of_group = defaultdict[int, set[str]](set), dict[str, str]()
    for at, split in _first_splits(recordings, stored_sounds).items():
        if at in sounds:
            of_sound[sounds.leader(at)].add(split)
    for labels, stored in recordings:
        if stored:
            of_group[labels.group] = _first(stored, of_group.get(labels.group))
    by_group = dict[int, str]()  # by sound, where a family is in several splits
    for at, (labels, stored) in enumerate(recordings):
        if not stored and labels.group in of_group:
            leader = sounds.leader(at)
            by_group[leader] = _first(of_group[labels.group], by_group.get(leader))
    for at in (at for at, one in enumerate(recordings) if not one.stored):
        leader = sounds.leader(at)
        found = of_sound.get(leader) or {by_group.get(leader) or of_family[families.leader(at)]}
        splits[at] = min(found) if len(found) == 1 else None
    return splits


class _Sets:
    """Of the positions that these pairs link."""

    def __init__(self, pairs: Iterable[Pair]) -> None:
        self._above = dict[int, int]()
        for pair in pairs:
            least, other = sorted(map(self.leader, pair))
            self._above[least] = self._above[other] = least

    def __contains__(self, at: int) -> bool:
        return at in self._above

    def leader(self, at: int) -> int:
        while (above := self._above.get(at, at)) != at:
            self._above[at] = at = self._above[above]
        return at


def _first(split: str, other: str | None) -> str:
    return min(split, other or split, key=SPLITS.index)


def _first_splits(recordings: Sequence[Candidate], sets: _Sets) -> dict[int, str]:
    """By leader, of the sets that have stored recordings."""
    found = dict[int, str]()
    for at, (_, stored) in enumerate(recordings):
        if stored:
            leader = sets.leader(at)
            found[leader] = _first(stored, found.get(leader))
    return found


def _drawn(
    recordings: Sequence[Candidate], families: _Sets, stored: dict[int, str]
) -> dict[int, str]:
    """By leader, for the families that are wholly new."""
    named, groups, untestable = dict[int, str](), dict[int, str](), set[int]()
    has_training = "train" in stored.values() or any(
        labels.split in (None, "train") for labels, was in recordings if not was
    )
    for at, (labels, _) in enumerate(recordings):
        if (leader := families.leader(at)) in stored:
            continue
        groups[leader] = min(labels.group, groups.get(leader, labels.group))
        untestable |= set() if labels.may_be_test else {leader}
        if split := labels.split:
            split = split if split != DEVELOPMENT else "validation" if has_training else "train"
            # What a data set holds out stays so, and takes its copies along.
            named[leader] = max(split, named.get(leader, split), key=SPLITS.index)
    fractions = {leader: stable_fraction(group) for leader, group in groups.items()}
    present = {*stored.values(), *named.values()}
    splits = {}
    for leader, fraction in fractions.items():
        split = _by_hash(fraction, may_be_test=leader not in untestable)
        own = named.get(leader)
        # A data set's training audio is drawn from only for a split that the data set lacks.
        splits[leader] = split if not own or (own == "train" and split not in present) else own
    movable = [leader for leader in splits if named.get(leader, "train") == "train"]
    _fill(splits, sorted(movable, key=fractions.__getitem__), untestable, Counter(stored.values()))
    return splits


def _by_hash(fraction: float, *, may_be_test: bool) -> str:
    if fraction < HELD_OUT_SHARE:
        return "validation"
    return "test" if fraction < 2 * HELD_OUT_SHARE and may_be_test else "train"


def _fill(
    splits: dict[int, str], movable: list[int], untestable: set[int], sizes: Counter[str]
) -> None:
    """An empty split gets a family from one that can spare it."""
    sizes = sizes + Counter(splits.values())
    for empty in (split for split in SPLITS if not sizes[split]):
        able = (
            leader
            for leader in movable
            if (sizes[splits[leader]] > FEWEST_LEFT or empty == "train")
            and not (empty == "test" and leader in untestable)
        )
        if (leader := max(able, key=lambda one: sizes[splits[one]], default=None)) is not None:
            sizes.update({splits[leader]: -1, empty: 1})
            splits[leader] = empty


def named_split(path: str) -> tuple[str, str] | None:
    """The split, and the path as far as the folder or archive that names it.

    Held-out names count first, wherever they are: `test/train` holds the sounds of trains.
    """
    parts = path.split("/")[:-1]
    names = [*map(_split_of, parts)]
    split = next((name for name in WORDS if name in names), None)
    return (split, "/".join(parts[: names.index(split) + 1])) if split else None


def in_named_split(labels: Labels, path: str) -> Labels:
    if not (found := named_split(path)):
        return labels
    split, folder = found
    prefix = "validation" if split == DEVELOPMENT else split
    return replace(labels, group=f"{prefix}{NAMED}{labels.group}", split=split, folder=folder)


@lru_cache(maxsize=4096)
def _split_of(name: str) -> str | None:
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    words = re.findall(r"[^\W\d_]+", re.sub(r"(hold|held)[-_ ]out", r"\1out", apart))
    found = {
        split: word
        for split, pattern in WORDS.items()
        for word in words
        if re.fullmatch(f"({FILLERS})?({pattern})({FILLERS})?", word)
    }
    others = (word for word in words if word not in found.values())
    if " " in name and not all(re.fullmatch(f"{FILLERS}|zip|tar|gz", word) for word in others):
        return None  # a title, such as Night Train
    if "train" in found and found.keys() & {"test", "validation"}:
        return None  # it holds both, as train_test_split does
    return next(iter(found), None)
