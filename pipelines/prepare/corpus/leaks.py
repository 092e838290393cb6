"""What is wrong with a corpus's splits, in words for its user."""

from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.console import count
from pipelines.data.corpus import SPLITS

IF_EMPTY = {
    "train": "nothing can be trained on it",
    "validation": "training will choose no best model; it takes more groups",
    "test": "`tsmnet evaluate` needs other clips",
}
ADVICE = "What is stored keeps its split; prepare into a new DEST to have them all drawn anew"


def split_warnings(manifest: pa.Table, trained_on: Counter[str]) -> Iterator[str]:
    """`trained_on` counts the recordings of each held-out folder that are in the train split."""
    present = set(pc.unique(manifest["split"]).to_pylist())
    for split in SPLITS:
        if split not in present:
            yield f"the {split} split is empty, so {IF_EMPTY[split]}"
    splits = manifest.group_by("digest").aggregate([("split", "count_distinct")])
    if shared := pc.sum(pc.greater(splits["split_count_distinct"], 1)).as_py():
        yield f"the audio of {count(shared, 'segment')} is in more than one split. {ADVICE}"
    for folder, number in trained_on.most_common(5):
        recordings = count(number, "recording")
        yield f"the audio of {recordings} in {folder} was already in train. {ADVICE}"
