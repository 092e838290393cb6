"""Compares what is wanted with the ledger and the destination, to find what is left to do."""

from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import NamedTuple

import pyarrow as pa

from pipelines.catalog.items import CatalogItem
from pipelines.catalog.planning.fingerprints import JobSettings, output_fingerprint
from pipelines.catalog.planning.ownership import is_same_recording
from pipelines.storage import Entry, StoragePath
from pipelines.storage.base import STATE_FOLDER
from pipelines.storage.formats import Format
from pipelines.storage.tables import ROWS_AT_A_TIME, storable
from pipelines.work.ledger import Ledger, Row
from tsmnet.paths.spelling import NameKey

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
        "source_digest": pa.string(),  # null in version 1
        "model_digest": pa.string(),  # null from releases before 0.3
        "source_stamp": pa.string(),  # likewise
    }
)
PARALLEL_READS = 16


class Status(StrEnum):
    """As the ledger spells it."""

    DONE = "done"
    FAILED = "failed"
    SKIPPED = "skipped"  # not audio
    PUBLISHING = "publishing"  # about to be moved into place


def catalog_ledger(destination: StoragePath) -> Ledger:
    return Ledger(destination / STATE_FOLDER, LEDGER, Format.CATALOG_LEDGER)


class Task(NamedTuple):
    item: CatalogItem
    settings: JobSettings
    replaces: Entry | None = None  # an earlier output of ours

    def row(self, version: str, status: Status, **fields: object) -> Row:
        """Unless `fields` say otherwise, the row goes on vouching for the earlier output."""
        item = self.item
        old = self.replaces
        return {
            "output": storable(item.output),
            "source": storable(item.source),
            "fingerprint": output_fingerprint(item, self.settings),
            "model_version": version,
            "model_digest": self.settings.model_digest,
            "source_stamp": item.stamp,
            "speed": item.spec.speed if item.spec.is_constant else None,
            "status": status,
            "output_size": old and old.size,
            "output_stamp": old and old.stamp,
            **fields,
        }


@dataclass
class Plan:
    tasks: list[Task] = field(default_factory=list)
    refused: list[tuple[Task, str]] = field(default_factory=list)
    # Refused too, but their rows in the ledger stay those of the source that has the output.
    contested: list[str] = field(default_factory=list)
    overwritten: dict[str, str] = field(default_factory=dict)  # by output: what is there now
    moved: dict[str, str] = field(default_factory=dict)  # by output: its source's new path
    reasons: Counter[str] = field(default_factory=Counter)  # for which outputs are redone
    stale: list[str] = field(default_factory=list)  # made with other options, and not redone
    up_to_date: int = 0
    by_other_models: int = 0  # of those
    not_audio: int = 0


class Standing(Enum):
    """What the ledger and the destination say of one output."""

    ABSENT = auto()
    FOREIGN = auto()  # a file that the ledger does not vouch for
    CONTESTED = auto()  # ours, but made from another source
    OUTDATED = auto()
    UP_TO_DATE = auto()
    NOT_AUDIO = auto()


class _Elsewhere(NamedTuple):
    """A row of the ledger whose source has another path than the one that is wanted now."""

    source: str
    digest: str | None
    has_same_stamp: bool
    is_intact: bool = True  # its output


def make_plan(
    items: list[CatalogItem],
    ledger: Ledger,
    present: Iterable[Entry],
    settings: JobSettings,
    *,
    is_in_source: Callable[[str], bool],
    key: NameKey,
    accepted: Sequence[JobSettings] = (),
) -> Plan:
    """An output that was made with `accepted` settings is up to date too."""
    standings, outdated, elsewhere, makers = _compare(
        items, ledger, present, [settings, *accepted], key
    )
    plan = Plan(moved=_settle_owners(items, standings, elsewhere))
    plan.up_to_date = standings.count(Standing.UP_TO_DATE)
    plan.by_other_models = sum(
        maker > 1 and standing is Standing.UP_TO_DATE
        for maker, standing in zip(makers, standings, strict=True)
    )
    plan.not_audio = standings.count(Standing.NOT_AUDIO)
    for at, (item, standing) in enumerate(zip(items, standings, strict=True)):
        if standing in (Standing.UP_TO_DATE, Standing.NOT_AUDIO):
            continue
        task = Task(item, settings, outdated[at] if standing is Standing.OUTDATED else None)
        obstacle = None
        if standing is Standing.CONTESTED:
            obstacle = f"the output of {elsewhere[at].source}"
        elif standing is Standing.FOREIGN:
            obstacle = "not as tsmnet wrote it"
        if item.stamp is None:
            cause = f"{item.source}: no such file (line {item.line})"
        elif standing is Standing.FOREIGN and is_in_source(item.output):
            cause = f"{item.output} in DEST is a recording under SOURCE, which is never overwritten"
        elif obstacle and not settings.options.overwrite:
            cause = f"{item.output} exists and is {obstacle}; add --overwrite to replace it"
        else:
            plan.tasks.append(task)
            if obstacle:
                plan.overwritten[item.output] = obstacle
            continue
        if standing is Standing.CONTESTED:
            plan.contested.append(cause)
        else:
            plan.refused.append((task, cause))
    return plan


def _compare(
    items: list[CatalogItem],
    ledger: Ledger,
    present: Iterable[Entry],
    settings: Sequence[JobSettings],
    key: NameKey,
) -> tuple[list[Standing], dict[int, Entry], dict[int, _Elsewhere], bytearray]:
    """By position in `items`, in arrays: an object for each of a million rows is too large.

    The last has the number, from 1, of the settings with which each is current, or else 0.
    """
    positions = {key(storable(item.output)): position for position, item in enumerate(items)}
    standings = [Standing.ABSENT] * len(items)
    sizes = array("q", [-1]) * len(items)
    stamp_hashes = array("q", [0]) * len(items)
    makers = bytearray(len(items))
    was_publishing = bytearray(len(items))
    elsewhere = dict[int, _Elsewhere]()
    serials = array("q", [-1]) * len(items)
    columns = ["output", "source", "source_digest", "fingerprint", "status"]
    columns += ["output_size", "output_stamp", "serial"]
    for batch in ledger.load(columns).to_batches(ROWS_AT_A_TIME):
        rows = zip(*batch.to_pydict().values(), strict=True)
        for output, source, digest, recorded, status, size, stamp, serial in rows:
            # Where letter case is ignored, one file can have a row for each spelling.
            if (at := positions.get(key(output))) is None or serial < serials[at]:
                continue
            serials[at], standings[at] = serial, Standing.ABSENT
            elsewhere.pop(at, None)
            sizes[at], stamp_hashes[at] = -1 if size is None else size, hash(stamp)
            was_publishing[at] = status == Status.PUBLISHING
            maker = _maker(items[at], recorded, settings)
            has_same_stamp = bool(maker)
            makers[at] = maker if status == Status.DONE else 0
            if source != storable(items[at].source):
                elsewhere[at] = _Elsewhere(source, digest, has_same_stamp)
            elif has_same_stamp and status == Status.SKIPPED:
                standings[at] = Standing.NOT_AUDIO
    outdated = {}
    for name, size, stamp in present:
        if (at := positions.get(key(storable(name)))) is None or standings[
            at
        ] is Standing.NOT_AUDIO:
            continue
        if makers[at] and size == sizes[at]:
            standings[at] = Standing.UP_TO_DATE
        # A job that was killed while publishing recorded the size, but not yet the stamp.
        elif hash(stamp) == stamp_hashes[at] or (was_publishing[at] and size == sizes[at]):
            standings[at], outdated[at] = Standing.OUTDATED, Entry("", size, stamp)
        else:
            standings[at] = Standing.FOREIGN
        # Its size alone does not show that an output is still ours to give to another source.
        if at in elsewhere and standings[at] is Standing.UP_TO_DATE:
            elsewhere[at] = elsewhere[at]._replace(is_intact=hash(stamp) == stamp_hashes[at])
    return standings, outdated, elsewhere, makers


def _maker(item: CatalogItem, recorded: str, settings: Sequence[JobSettings]) -> int:
    for number, one in enumerate(settings, 1):
        if recorded == output_fingerprint(item, one):
            return number
    return 0


def _settle_owners(
    items: list[CatalogItem], standings: list[Standing], elsewhere: dict[int, _Elsewhere]
) -> dict[str, str]:
    """Marks the outputs of other sources. Returns the new paths of sources that only moved."""

    def is_ours(at: int) -> bool:
        item = items[at]
        row = elsewhere[at]
        return item.stamp is not None and is_same_recording(
            item.source, item.size, row.source, digest=row.digest, has_same_stamp=row.has_same_stamp
        )

    doubtful = [at for at in elsewhere if standings[at] in (Standing.UP_TO_DATE, Standing.OUTDATED)]
    moved = {}
    with ThreadPoolExecutor(PARALLEL_READS) as threads:
        for start in range(0, len(doubtful), ROWS_AT_A_TIME):
            some = doubtful[start : start + ROWS_AT_A_TIME]
            for at, has_moved in zip(some, threads.map(is_ours, some), strict=True):
                if not has_moved:
                    standings[at] = (
                        Standing.CONTESTED if elsewhere[at].is_intact else Standing.FOREIGN
                    )
                elif standings[at] is Standing.UP_TO_DATE:
                    moved[storable(items[at].output)] = storable(items[at].source)
    return moved
