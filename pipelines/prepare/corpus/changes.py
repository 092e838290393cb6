"""What a run does to the recordings of a corpus, and whether that is more than it may."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.prepare.passes.shards import same_rows
from pipelines.storage.tables import iterate_rows

MOST_LOST_SHARE = 0.1
Identity = tuple[int, str]  # a recording's origin and name


@dataclass(frozen=True, slots=True)
class Held:
    """A recording, as a manifest holds it."""

    origin: int
    name: str
    samples: int
    split: str
    is_truncated: bool
    audio: int  # equal for equal segments


@dataclass
class Changes:
    added: list[Held] = field(default_factory=list)
    removed: list[Held] = field(default_factory=list)
    # The rest are pairs: before, and after.
    renamed: list[tuple[Held, Held]] = field(default_factory=list)
    replaced: list[tuple[Held, Held]] = field(default_factory=list)  # other audio, the same name
    relabelled: list[tuple[Held, Held]] = field(default_factory=list)
    copies: int = 0  # of the added, those whose audio the corpus holds under another name

    @classmethod
    def between(cls, old: pa.Table, new: pa.Table) -> "Changes":
        same = same_rows(old, new)
        is_new = np.ones(len(new), bool)
        is_new[same[same >= 0]] = False
        names = [*old["source"].filter(same < 0).chunks, *new["source"].filter(is_new).chunks]
        touched = pc.unique(pa.chunked_array(names, pa.string()))
        before, after = _recordings(old, touched), _recordings(new, touched)
        changes = cls()
        arrived: dict[int, list[Held]] = {}
        for identity in after.keys() - before.keys():
            arrived.setdefault(after[identity].audio, []).append(after[identity])
        relabelled = _identities(old.select(["origin", "source"]).filter(same < 0))
        for identity, was in sorted(before.items()):
            if (now := after.get(identity)) is None and arrived.get(was.audio):
                changes.renamed.append((was, arrived[was.audio].pop()))
            elif now is None:
                changes.removed.append(was)
            elif now.audio != was.audio:
                changes.replaced.append((was, now))
            elif identity in relabelled:
                changes.relabelled.append((was, now))
        changes.added = [held for group in arrived.values() for held in group]
        new_rows = new.select(["origin", "source", "digest"]).filter(is_new)
        changes.copies = _count_copies(changes.added, old, new_rows)
        return changes

    @property
    def takes_from_shards(self) -> bool:
        return bool(self.removed or self.renamed or self.replaced or self.relabelled)

    @property
    def split_moves(self) -> Counter[tuple[str, str]]:
        pairs = (*self.renamed, *self.replaced, *self.relabelled)
        return Counter((was.split, now.split) for was, now in pairs if was.split != now.split)

    def losses(self, *, count_replaced: bool) -> list[tuple[str, int]]:
        """Names, and the samples that each loses. A file that is now cut off loses its end."""
        losses = [(held.name, held.samples) for held in self.removed]
        for was, now in self.replaced:
            if count_replaced:
                losses.append((was.name, was.samples))
            elif now.is_truncated and now.samples < was.samples:
                losses.append((was.name, was.samples - now.samples))
        return losses


def is_too_much(lost_samples: int, manifest: pa.Table) -> bool:
    return lost_samples > 0 and lost_samples / total_samples(manifest) > MOST_LOST_SHARE


def total_samples(manifest: pa.Table) -> int:
    return int(pc.sum(manifest["samples"]).as_py() or 0)


def _recordings(manifest: pa.Table, names: pa.Array) -> dict[Identity, Held]:
    columns = ["origin", "source", "split", "truncated"]
    table = manifest.select([*columns, "samples", "digest"])
    by_recording = table.filter(pc.is_in(table["source"], names)).group_by(
        columns, use_threads=False
    )
    return {
        (row["origin"], row["source"]): Held(
            row["origin"],
            row["source"],
            row["samples_sum"],
            row["split"],
            row["truncated"],
            hash(tuple(sorted(row["digest_list"]))),
        )
        for row in iterate_rows(by_recording.aggregate([("samples", "sum"), ("digest", "list")]))
    }


def _identities(manifest: pa.Table) -> set[Identity]:
    distinct = manifest.group_by(["origin", "source"], use_threads=False).aggregate([])
    return {(row["origin"], row["source"]) for row in iterate_rows(distinct)}


def _count_copies(added: list[Held], old: pa.Table, new_rows: pa.Table) -> int:
    if not added or not len(old):
        return 0
    is_known = pc.is_in(new_rows["digest"], old["digest"].combine_chunks())
    novel = _identities(new_rows.filter(pc.invert(is_known)))
    return sum((held.origin, held.name) not in novel for held in added)
