"""The folders and archives whose names say which split a data set has put its audio in."""

import re
from dataclasses import replace
from functools import lru_cache

from pipelines.prepare.source.layouts import Labels

# A word, perhaps with a word such as "set" run on: testset, evaldata.
WORDS = {
    "test": "tests?|testing|eval|evaluation|holdout|heldout",
    "validation": "val|valid|validation|validate|validating",
    "train": "train|training|trainval",
    "dev": "dev|devel",
}
FILLERS = "sets?|data|dataset|audios?|wavs?|clips|files|split|samples|clean|noisy|other|segments"
DEVELOPMENT = "dev"  # validation, unless a data set has no other audio to train on
NAMED = "//"  # between a split's name and the rest of a group; no path has it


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
