"""Compares what is wanted with the ledger and the destination, to find what is left to do."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import pyarrow as pa

from pipelines.catalog.wanted import Wanted
from pipelines.storage import Entry
from pipelines.tables import ROWS_AT_A_TIME, storable
from pipelines.work.ledger import Ledger, Row, fingerprint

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


_describe = lru_cache(maxsize=4096)(repr)


def _fingerprint(wanted: Wanted, settings: str) -> str:
    name = wanted.source.rpartition("/")[2]
    return fingerprint(name, wanted.stamp, _describe(wanted.change), settings)


class Task(NamedTuple):
    wanted: Wanted
    settings: str
    replaces: Entry | None = None  # an earlier output of ours

    def row(self, version: str, status: str, **fields: object) -> Row:
        """Unless `fields` say otherwise, the row goes on vouching for the earlier output."""
        wanted, old = self.wanted, self.replaces
        return {
            "output": storable(wanted.output),
            "source": storable(wanted.source),
            "fingerprint": _fingerprint(wanted, self.settings),
            "model_version": version,
            "speed": None if wanted.change.needs_length else wanted.change.speed,
            "status": status,
            "output_size": old and old.size,
            "output_stamp": old and old.stamp,
            **fields,
        }


@dataclass
class Plan:
    tasks: list[Task]
    refused: list[tuple[Task, str]]
    up_to_date: int
    not_audio: int


class Standing(Enum):
    """What the ledger and the destination say of one output."""

    ABSENT = auto()
    FOREIGN = auto()  # a file that the ledger does not vouch for
    OUTDATED = auto()
    UP_TO_DATE = auto()
    NOT_AUDIO = auto()


def make_plan(
    wanted: list[Wanted], ledger: Ledger, present: Iterable[Entry], settings: str, overwrite: bool
) -> Plan:
    standings, outdated = _compare(wanted, ledger, present, settings)
    plan = Plan([], [], standings.count(Standing.UP_TO_DATE), standings.count(Standing.NOT_AUDIO))
    for position, (item, standing) in enumerate(zip(wanted, standings, strict=True)):
        if standing in (Standing.UP_TO_DATE, Standing.NOT_AUDIO):
            continue
        task = Task(item, settings, outdated.get(position))
        if item.stamp is None:
            plan.refused.append((task, f"{item.source}: no such file (line {item.line})"))
        elif standing is Standing.FOREIGN and not overwrite:
            cause = "exists and is not as tsmnet wrote it; add --overwrite to replace it"
            plan.refused.append((task, f"{item.output} {cause}"))
        else:
            plan.tasks.append(task)
    return plan


def _compare(
    wanted: list[Wanted], ledger: Ledger, present: Iterable[Entry], settings: str
) -> tuple[list[Standing], dict[int, Entry]]:
    """By position in `wanted`, in arrays: an object for each of a million rows is too large."""
    positions = {storable(item.output): position for position, item in enumerate(wanted)}
    standings = [Standing.ABSENT] * len(wanted)
    sizes, stamp_hashes = array("q", [-1]) * len(wanted), array("q", [0]) * len(wanted)
    is_current, was_publishing = bytearray(len(wanted)), bytearray(len(wanted))
    columns = ["output", "fingerprint", "status", "output_size", "output_stamp"]
    for batch in ledger.load(columns).to_batches(ROWS_AT_A_TIME):
        for output, recorded, status, size, stamp in zip(*batch.to_pydict().values(), strict=True):
            if (at := positions.get(output)) is None:
                continue
            sizes[at], stamp_hashes[at] = -1 if size is None else size, hash(stamp)
            was_publishing[at] = status == PUBLISHING
            if status in (DONE, SKIPPED) and recorded == _fingerprint(wanted[at], settings):
                is_current[at] = True
                if status == SKIPPED:
                    standings[at] = Standing.NOT_AUDIO
    outdated = {}
    for name, size, stamp in present:
        if (at := positions.get(storable(name))) is None or standings[at] is Standing.NOT_AUDIO:
            continue
        if is_current[at] and size == sizes[at]:
            standings[at] = Standing.UP_TO_DATE
        # A job that was killed while publishing recorded the size, but not yet the stamp.
        elif hash(stamp) == stamp_hashes[at] or (was_publishing[at] and size == sizes[at]):
            standings[at], outdated[at] = Standing.OUTDATED, Entry("", size, stamp)
        else:
            standings[at] = Standing.FOREIGN
    return standings, outdated
