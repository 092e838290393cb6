"""Hands the workers what they are to read, recordings or shards to verify, and counts it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from pipelines.console import count, duration, progress
from pipelines.prepare.corpus.commit import Commit
from pipelines.prepare.corpus.plan import Planner
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.prepare.passes.archives import Archive
from pipelines.prepare.passes.segments import Recording
from pipelines.prepare.passes.shards import Check, stored_shards
from pipelines.prepare.passes.worker import (
    COPIED_BYTES_A_SECOND,
    DECODED_BYTES_A_SECOND,
    FILES_A_SECOND,
    in_batches,
)
from pipelines.work.batches import Lost
from pipelines.work.ledger import Receipt, Row
from pipelines.work.pool import Pool, run_and_record
from tsmnet.audio.names import suffix
from tsmnet.errors import TsmnetError

LARGEST_FOR_ONE_WORKER = 2 << 30  # of an archive; the driver shares out the files of a larger one


def encode_inputs(pool: Pool[Any, Any], planner: Planner, commit: Commit) -> int:
    """Returns how many files were decoded."""
    space = planner.space
    tally = _Tally(planner.request.sample_rate)

    def begun(batches: Iterable[list[Any]]) -> Iterator[list[Any]]:
        for batch in batches:
            commit.begin_work()
            yield batch

    def record(row: Row) -> None:
        commit.begin_work()
        space.ledger.record([row])

    recordings: Iterable[Recording] = planner.recordings()
    if planner.listing.is_stream:
        size = entry.size if (entry := planner.request.source.stat()) else 0
    else:
        recordings = list(recordings)
        size = sum(one.size for one in recordings) + sum(one.size for one in planner.pending)
        pool.expect(len(recordings) / FILES_A_SECOND)
        tally.total = None if planner.pending else len(recordings)
    pool.expect(size / DECODED_BYTES_A_SECOND)
    for_workers, for_driver = _share_out(planner.pending)
    batches = chain[list[Any]](([archive] for archive in for_workers), in_batches(recordings))
    run_and_record(pool, begun(batches), space.ledger, tally)
    if tally.lost_archives:
        # File by file, one member that crashes or hangs its worker costs only itself.
        for_driver += planner.with_finished_members(tally.lost_archives)
    members = chain.from_iterable(a.recordings(space.scratch, record) for a in for_driver)
    run_and_record(pool, begun(in_batches(members)), space.ledger, tally)
    return tally.files


def _share_out(archives: list[Archive]) -> tuple[list[Archive], list[Archive]]:
    """A zip's members can be read at random, and one archive alone would idle the other workers."""
    for_workers, for_driver = list[Archive](), list[Archive]()
    for archive in archives:
        is_stream = suffix(archive.name) != ".zip"
        suits_one = len(archives) > 1 and is_stream and archive.size <= LARGEST_FOR_ONE_WORKER
        (for_workers if suits_one else for_driver).append(archive)
    return for_workers, for_driver


@dataclass
class _Tally:
    sample_rate: int
    total: float | None = None
    files: int = 0
    samples: int = 0
    failures: int = 0
    lost_archives: list[Archive] = field(default_factory=list)  # that no worker got through
    title: str = "Encoding"

    def rows_for(self, lost: Lost[Recording | Archive]) -> list[Row]:
        if isinstance(lost.item, Archive):
            self.lost_archives.append(lost.item)
            return []
        reason = "timed out" if lost.timed_out else "crashed"
        return [lost.item.row(reason=reason, detail=lost.cause)]

    def add(self, receipt: Receipt) -> None:
        self.files += sum("members" not in row for row in receipt.rows)
        self.failures += sum(bool(row.get("reason")) for row in receipt.rows)
        self.samples += sum(part["samples"] for row in receipt.rows for part in row["segments"])

    def progress(self) -> tuple[float, str]:
        return (
            self.files,
            f"{count(self.files, 'file')}, {duration(self.samples / self.sample_rate)}",
        )


def verify_shards(pool: Pool[Any, Any], space: Workspace) -> int:
    """Returns how many were read. The passes that follow do the repairs."""
    listed = space.listed_shards
    space.distrust(space.shard_sizes.keys() - listed)  # left by an interrupted job
    present = (shard for shard in stored_shards(space.manifest) if shard.name in space.shard_sizes)
    pool.expect(sum(space.shard_sizes.values()) / COPIED_BYTES_A_SECOND)
    verified = 0
    with progress("Verifying", len(listed)) as report:
        for outcome in pool.run([Check(shard)] for shard in present):
            if isinstance(outcome, Lost):
                raise TsmnetError(f"cannot verify {outcome.item.shard.name}: {outcome.cause}")
            space.set_aside(outcome)
            verified += 1
            report(verified, count(verified, "shard"))
    return verified
