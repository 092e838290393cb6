"""What is wrong with a corpus's splits, in words for its user."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.console import count
from pipelines.data.corpus import SPLITS
from pipelines.prepare.corpus.upgrade import Rules
from pipelines.prepare.source.splits import named_split
from pipelines.storage.tables import iterate_rows

IF_EMPTY = {
    "train": "nothing can be trained on it",
    "validation": "training will validate on the audio that it learns from",
    "test": "`tsmnet evaluate` needs other clips",
}


def split_warnings(manifest: pa.Table, rules: Rules) -> Iterator[str]:
    present = set(pc.unique(manifest["split"]).to_pylist())
    for split in SPLITS:
        if split not in present:
            yield f"the {split} split is empty, so {IF_EMPTY[split]}"
    if rules.guards_splits:
        return
    advice = "This corpus keeps its splits; one that is prepared into a new DEST does not do that"
    splits = manifest.group_by("digest").aggregate([("split", "count_distinct")])
    if shared := pc.sum(pc.greater(splits["split_count_distinct"], 1)).as_py():
        yield f"the audio of {count(shared, 'segment')} is in more than one split. {advice}"
    recordings = iterate_rows(manifest.group_by(["source", "split"]).aggregate([]))
    if moved := sum(named_split(r["source"]) not in (None, r["split"]) for r in recordings):
        yield f"the hash has put {count(moved, 'recording')} outside the named split. {advice}"
