"""The prepare job: list the inputs, encode what is new, deal it into shards."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pyarrow as pa

from pipelines import tracking
from pipelines.console import count, duration, progress
from pipelines.corpus import REJECTS, REJECTS_FILE, SPLITS
from pipelines.prepare.inputs import Input, list_inputs
from pipelines.prepare.layouts import Labels, Layout
from pipelines.prepare.segments import Recording, SegmentEncoder
from pipelines.prepare.shards import Shard, ShardWriter, deal
from pipelines.prepare.worker import PrepareWorker
from pipelines.prepare.workspace import Workspace
from pipelines.storage import Place
from pipelines.tables import storable, write_table
from pipelines.work.lease import lease
from pipelines.work.ledger import Row, fingerprint
from pipelines.work.pool import Limits, Lost, Pool, batched
from tsmnet.audio.names import is_named_as_audio
from tsmnet.errors import TsmnetError

BATCH_BYTES, BATCH_FILES = 6 << 20, 64
STRANGERS_BEFORE_GIVING_UP = 20  # in a stream, whose remainder may take an hour to read


@dataclass(frozen=True)
class Request:
    layout: Layout
    source: Place
    destination: Place
    sample_rate: int = 22050
    segment_seconds: float = 30
    shard_megabytes: float = 256
    max_reject_share: float = 0.1
    overwrite: bool = False
    source_is_only_here: bool = False
    limits: Limits = field(default_factory=Limits)
    command: str = "tsmnet prepare"  # what to tell a user who finds the corpus unfinished

    @property
    def settings(self) -> dict[str, Any]:
        """What shapes the audio. Any other option can change without decoding again."""
        shape = {"sample_rate": self.sample_rate, "segment_seconds": self.segment_seconds}
        return {"corpus": self.layout.corpus, **shape}


@dataclass
class Summary:
    inputs: int = 0
    encoded: int = 0  # by this run
    truncated: int = 0
    shards: int = 0
    fingerprint: str = ""
    hours: dict[str, float] = field(default_factory=dict)
    rejects: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)
    run: tracking.Run | None = None


def prepare(request: Request) -> Summary:
    request.source.check()
    with lease(request.destination):
        return _Preparation(request).run()


class _Preparation:
    def __init__(self, request: Request) -> None:
        self.request, self.summary = request, Summary()
        self.space = Workspace(
            request.destination, request.settings, request.command, request.overwrite
        )
        self.labels: dict[str, Labels] = {}

    def run(self) -> Summary:
        request, space, summary = self.request, self.space, self.summary
        listing, is_stream = list_inputs(request.source, space.scratch, request.source_is_only_here)
        todo: Iterable[Recording] = self._plan(listing, is_stream, space.finished_inputs())
        todo = todo if is_stream else list(todo)
        params = {"source": request.source, "destination": request.destination, **request.settings}
        summary.run = tracking.start_run("prepare", request.destination.name, params)

        encoder = SegmentEncoder(
            space.packs, space.ledger.for_workers(), request.sample_rate, request.segment_seconds
        )
        make_worker = partial(PrepareWorker, encoder, ShardWriter(space.place, space.scratch))
        shared = [space.place] if is_stream else [space.place, request.source]
        with tracking.ending(summary.run), Pool(make_worker, request.limits, shared) as pool:
            self._encode(pool, todo)
            segments, rejects = space.collect(self.labels)
            self._judge_rejects(rejects)
            manifest, shards = self._write_shards(pool, segments)
            self._summarise(manifest, shards)
            facts = {"fingerprint": summary.fingerprint, "hours": summary.hours}
            space.finish(manifest, set(shards), facts)
            self._log(summary.run)
        return summary

    def _plan(
        self, listing: Iterable[Input], is_stream: bool, finished: dict[str, str]
    ) -> Iterator[Recording]:
        layout, skipped = self.request.layout, self.summary.skipped
        settings, example = self.request.settings, None
        for found in listing:
            name = storable(found.name)
            labels = layout.labels(name)
            if example is None or (is_named_as_audio(name) and not is_named_as_audio(example)):
                example = name
            if labels is None and is_named_as_audio(name):
                skipped["not in this corpus's layout"] += 1
                if is_stream and not self.labels and skipped.total() > STRANGERS_BEFORE_GIVING_UP:
                    break
            elif labels and layout.is_other_microphone(name):
                skipped["from the other microphone"] += 1
            elif labels and name in self.labels:
                raise TsmnetError(f"{self.request.source} holds {name} twice")
            elif labels:
                self.labels[name] = labels
                digest = fingerprint(found.stamp, settings)
                if finished.get(name) != digest:
                    yield Recording(name, digest, found.size, found.take())
        if not self.labels:
            raise TsmnetError(f"{self.request.source}: {layout.mismatch(example)}")

    def _encode(self, pool: Pool[Any, Any], todo: Iterable[Recording]) -> None:
        def batches() -> Iterator[list[Recording]]:
            for batch in batched(todo, lambda r: r.size, BATCH_BYTES, BATCH_FILES):
                self.space.mark_unfinished()
                yield batch

        ledger, samples = self.space.ledger, 0
        with progress("Encoding", len(todo) if isinstance(todo, list) else None) as report:
            for outcome in pool.run(batches()):
                if isinstance(outcome, Lost):
                    reason = "timed out" if outcome.timed_out else "crashed"
                    outcome = ledger.record([outcome.item.row(reason=reason, detail=outcome.cause)])
                ledger.absorb(outcome)
                self.summary.encoded += len(outcome.rows)
                samples += sum(s["samples"] for row in outcome.rows for s in row["segments"])
                audio = duration(samples / self.request.sample_rate)
                report(self.summary.encoded, f"{count(self.summary.encoded, 'file')}, {audio}")

    def _judge_rejects(self, rejects: list[Row]) -> None:
        file, summary = self.space.place / REJECTS_FILE, self.summary
        write_table(file, pa.Table.from_pylist(rejects, REJECTS))
        summary.inputs = len(self.labels)
        summary.rejects = Counter(row["reason"] for row in rejects)
        share = len(rejects) / summary.inputs
        if share == 1 or share > self.request.max_reject_share:
            self.space.mark_unfinished()
            reasons = ", ".join(f"{n} {reason}" for reason, n in summary.rejects.most_common())
            advice = (
                "" if share == 1 else f"; to accept that, add --max-rejects {share + 0.005:.2f}"
            )
            raise TsmnetError(
                f"{len(rejects):,} of {count(summary.inputs, 'file')} were rejected ({reasons}),"
                f" such as {rejects[0]['source']}; all are in {file}{advice}"
            )

    def _write_shards(self, pool: Pool[Any, Any], segments: pa.Table) -> tuple[pa.Table, list[str]]:
        tables, names, shard_bytes = [], [], self.request.shard_megabytes * 1e6

        def missing() -> Iterator[list[Shard]]:
            for shard, rows in deal(segments, shard_bytes):
                tables.append(rows)
                names.append(shard.name)
                if self.space.shard_sizes.get(shard.name) != shard.size:
                    self.space.mark_unfinished()
                    yield [shard]

        with progress("Writing shards", len(segments)) as report:
            for written, outcome in enumerate(pool.run(missing()), 1):
                if isinstance(outcome, Lost):
                    raise TsmnetError(f"cannot write {outcome.item.name}: {outcome.cause}")
                report(sum(map(len, tables)), count(written, "shard"))
        return pa.concat_tables(tables), names

    def _summarise(self, manifest: pa.Table, shards: list[str]) -> None:
        summary, samples_an_hour = self.summary, 3600 * self.request.sample_rate
        totals = manifest.group_by("split").aggregate([("samples", "sum")]).to_pylist()
        hours = {row["split"]: row["samples_sum"] / samples_an_hour for row in totals}
        summary.hours = {split: hours.get(split, 0.0) for split in SPLITS}
        summary.shards, summary.fingerprint = len(shards), fingerprint(shards)
        summary.truncated = len(manifest["source"].filter(manifest["truncated"]).unique())

    def _log(self, run: tracking.Run) -> None:
        summary = self.summary
        run.log_summary(
            {f"hours/{split}": hours for split, hours in summary.hours.items()}
            | {f"rejects/{reason}": number for reason, number in summary.rejects.items()}
            | {"files": summary.inputs, "files_encoded": summary.encoded, "shards": summary.shards},
            {"fingerprint": summary.fingerprint},
        )
