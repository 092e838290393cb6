"""Compares what is wanted with the ledger and the destination, to find what is left to do."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

import pyarrow as pa

from pipelines.catalog.listing import Wanted
from pipelines.storage import Entry
from pipelines.tables import storable
from pipelines.work.ledger import Row, fingerprint

DONE, FAILED, SKIPPED, PUBLISHING = "done", "failed", "skipped", "publishing"
LEDGER = pa.schema(
    {
        "output": pa.string(),
        "source": pa.string(),
        "fingerprint": pa.string(),
        "model_version": pa.string(),
        "speed": pa.float64(),
        "status": pa.string(),
        "error": pa.string(),
        "notes": pa.list_(pa.string()),
        "source_seconds": pa.float64(),
        "output_seconds": pa.float64(),
        "work_seconds": pa.float64(),
        "output_size": pa.int64(),
        "output_stamp": pa.string(),
    }
)


@dataclass(frozen=True, slots=True)
class Task:
    wanted: Wanted
    fingerprint: str
    replaces: Entry | None = None  # an earlier output of ours

    def row(self, version: str, status: str, **fields: object) -> Row:
        """Unless `fields` say otherwise, the row goes on vouching for the earlier output."""
        wanted, old = self.wanted, self.replaces
        return {
            "output": storable(wanted.output),
            "source": storable(wanted.source),
            "fingerprint": self.fingerprint,
            "model_version": version,
            "speed": None if wanted.change.needs_length else wanted.change.speed,
            "status": status,
            "output_size": old and old.size,
            "output_stamp": old and old.stamp,
            **fields,
        }


@dataclass
class Plan:
    tasks: list[Task] = field(default_factory=list)
    refused: list[tuple[Task, str]] = field(default_factory=list)
    up_to_date: int = 0
    not_audio: int = 0


def make_plan(
    wanted: list[Wanted], ledger: pa.Table, present: Iterable[Entry], settings: str, overwrite: bool
) -> Plan:
    """Works on positions in `wanted`, because a dict for each of a million rows is too large."""
    index = {storable(item.output): position for position, item in enumerate(wanted)}
    existing: list[Entry | None] = [None] * len(wanted)
    for entry in present:
        if (position := index.get(storable(entry.name))) is not None:
            existing[position] = Entry("", entry.size, entry.stamp)
    plan, is_settled, is_ours = Plan(), [False] * len(wanted), [False] * len(wanted)
    describe = cache(repr)

    def digest(item: Wanted) -> str:
        return fingerprint(
            item.source.rpartition("/")[2], item.stamp, describe(item.change), settings
        )

    columns = ["output", "fingerprint", "status", "output_size", "output_stamp"]
    for batch in ledger.select(columns).to_batches(1 << 14):
        for output, recorded, status, size, stamp in zip(*batch.to_pydict().values(), strict=True):
            if (position := index.get(output)) is None:
                continue
            found = existing[position]
            is_intact = found is not None and found.size == size
            # A job that was killed while publishing recorded the size, but not yet the stamp.
            is_ours[position] = bool(found and found.stamp == stamp) or (
                is_intact and status == PUBLISHING
            )
            if (status == SKIPPED or (status == DONE and is_intact)) and recorded == digest(
                wanted[position]
            ):
                is_settled[position] = True
                plan.up_to_date += status == DONE
                plan.not_audio += status == SKIPPED
    for item, found, settled, ours in zip(wanted, existing, is_settled, is_ours, strict=True):
        if settled:
            continue
        task = Task(item, digest(item), found if ours else None)
        if item.stamp is None:
            plan.refused.append((task, f"{item.source}: no such file (line {item.line})"))
        elif found and not ours and not overwrite:
            cause = "exists and is not as tsmnet wrote it; add --overwrite to replace it"
            plan.refused.append((task, f"{item.output} {cause}"))
        else:
            plan.tasks.append(task)
    return plan
