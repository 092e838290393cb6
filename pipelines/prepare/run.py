"""The prepare job: list the inputs, encode what is new, deal it into shards."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.console import count, duration, note, progress
from pipelines.data.corpus import MANIFEST, SPLITS, hours_by_split
from pipelines.prepare.corpus.changes import Changes, is_too_much, total_samples
from pipelines.prepare.corpus.collect import Collector
from pipelines.prepare.corpus.commit import Commit, Rejects
from pipelines.prepare.corpus.placing import split_warnings
from pipelines.prepare.corpus.plan import Planner
from pipelines.prepare.corpus.recognise import identify
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.prepare.display import Summary, announce, name_some
from pipelines.prepare.encoding import encode_inputs, verify_shards
from pipelines.prepare.passes.segments import SegmentEncoder
from pipelines.prepare.passes.shards import (
    Shard,
    ShardChecker,
    ShardWriter,
    arrange,
)
from pipelines.prepare.passes.worker import COPIED_BYTES_A_SECOND, PrepareWorker
from pipelines.prepare.request import SHARD_MEGABYTES, Request
from pipelines.prepare.source.inputs import list_inputs
from pipelines.prepare.source.skips import Skip
from pipelines.tracking import runs
from pipelines.work.batches import Lost
from pipelines.work.lease import lease
from pipelines.work.outcome import recording_outcome
from pipelines.work.pool import Pool
from tsmnet.errors import TsmnetError, UsageError


def prepare(request: Request) -> Summary:
    request.source.check()
    with lease(request.destination):
        return _Preparation(request).run()


class _Preparation:
    def __init__(self, request: Request) -> None:
        self.summary = Summary()
        self.space = space = Workspace(request)
        # Earlier releases recorded a linked file, and named its audio, by where the link leads.
        if request.source.followed().url in (source.location for source in space.sources):
            request = replace(request, source=request.source.followed())
        self.request = request
        self.listing = list_inputs(
            request.source, space.scratch, only_here=request.source_is_only_here
        )
        self.recorded = identify(request, space)
        self.source = replace(self.recorded, location=request.source.url)
        others = [source for source in space.sources if source.origin != self.source.origin]
        if request.overwrite or not space.has_manifest:
            self.source = replace(self.source, origin=0)
            others = []
        sources = sorted([self.source, *others], key=lambda source: source.origin)
        self.base = MANIFEST.empty_table() if request.overwrite else space.manifest
        self.commit = Commit(request, space, sources)
        self.planner = Planner(request, space, self.source, self.listing)

    def run(self) -> Summary:
        request = self.request
        space = self.space
        summary = self.summary
        space.scratch.clear()
        space.ledger.load(["source"])  # so that the workers' rows outrank the stored ones
        params = {"source": request.source, "destination": request.destination, **request.settings}
        summary.run = runs.start_run("prepare", request.destination.name, params, space.root)
        encoder = SegmentEncoder(space.packs, space.ledger.for_workers(), request.segmenter)
        writer = ShardWriter(space.root, space.scratch)
        checker = ShardChecker(space.root)
        make_worker = partial(PrepareWorker, encoder, writer, checker)
        shared = [space.root] if self.listing.is_stream else [space.root, request.source]
        with (
            runs.ending(summary.run),
            recording_outcome(space.root, summary.run.id),
            Pool(make_worker, request.limits, shared) as pool,
        ):
            if request.verify:
                summary.verified = verify_shards(pool, space)
            summary.encoded = encode_inputs(pool, self.planner, self.commit)
            segments, rejects = self._collect()
            self._judge_changes(segments)
            manifest = self._write_shards(pool, segments)
            rejects.write(space.root, keep_others=len(self.base) > 0)
            summary.fingerprint, summary.retired = self.commit.finish(manifest)
            space.ledger.amend(self.planner.amendments)
            summary.hours = hours_by_split(manifest, request.sample_rate)
            summary.warnings = [*split_warnings(manifest, summary.held_out_in_training)]
            summary.run.log_summary(summary.metrics(), {"fingerprint": summary.fingerprint})
        return summary

    def _collect(self) -> tuple[pa.Table, Rejects]:
        request = self.request
        planner = self.planner
        summary = self.summary
        damaged_archives = planner.admit_archives()
        planner.drop_other_files()
        tried = len(planner.labels)
        planner.attach_labels()
        # Labels are known only after decoding, so that count has what `--where` then left out.
        summary.encoded = max(0, summary.encoded - (tried - len(planner.labels)))
        found = Collector(request, self.space, self.source, self.base).collect(planner.labels)
        rejects = Rejects([*found.rejects, *damaged_archives], self.source.origin)
        summary.rejects = rejects.reasons
        summary.inputs = len(planner.labels) + len(damaged_archives)
        summary.skipped = planner.skipped
        summary.kept, summary.folders = found.kept, found.folders
        planner.amendments["sketch"] |= found.sketches
        summary.silent_segments = found.silent_segments
        summary.silent_seconds = found.silent_samples / request.sample_rate
        if not summary.inputs and not (request.prune and len(found.segments)):
            raise planner.nothing_found()
        self.commit.begin_work()
        rejects.check(self.space, summary.inputs, request.max_reject_share)
        segments = self._without_lost_audio(found.segments)
        is_own = pc.equal(segments["origin"], self.source.origin)
        truncated = segments["source"].filter(pc.and_(is_own, segments["truncated"]))
        summary.truncated = len(truncated.unique())
        return segments, rejects

    def _without_lost_audio(self, segments: pa.Table) -> pa.Table:
        """Only its own SOURCE can bring back what a damaged shard has lost."""
        if not segments["shard"].null_count:
            return segments
        lost = segments.filter(pc.field("shard").is_null())
        if not self.request.prune:
            origins = set(lost["origin"].to_pylist())
            sources = " and ".join(str(s) for s in self.space.sources if s.origin in origins)
            raise TsmnetError(
                f"{self.space.root} has lost {count(len(lost), 'segment')} that cannot be decoded"
                f" again from {self.request.source}, such as one of {lost['source'][0]}. Prepare"
                f" {sources} with --verify, or give them up with --prune"
            )
        return segments.filter(pc.field("shard").is_valid())

    def _judge_changes(self, segments: pa.Table) -> None:
        request = self.request
        old = self.space.manifest
        locations = {source.origin: str(source) for source in self.space.sources}
        if request.overwrite:  # SOURCE is now number 0, and the others make way
            is_own = pc.equal(old["origin"], self.recorded.origin)
            origins = pc.if_else(is_own, 0, pc.subtract(-1, old["origin"])).cast(pa.int32())
            old = old.set_column(old.column_names.index("origin"), "origin", origins)
            locations = {-1 - k: v for k, v in locations.items()} | {0: str(self.recorded)}
        self.summary.changes = changes = Changes.between(old, segments)
        self.summary.is_new = not self.space.has_manifest
        # A SOURCE in another place may be another one after all, so less is taken on trust.
        has_moved = self.recorded.location not in (None, request.source.url)
        whole = old.filter(pc.field("origin") == self.source.origin) if has_moved else old
        losses = changes.losses(count_replaced=has_moved)
        lost = sum(samples for _, samples in losses)
        if is_too_much(lost, whole) and not (request.prune or request.overwrite):
            raise UsageError(
                self._explain_refusal([name for name, _ in losses], lost, total_samples(whole))
            )
        if has_moved:
            note(f"{request.source} is {self.recorded}, in another place")
        announce(changes)
        self.commit.log_removals(changes, locations)
        if changes.takes_from_shards:
            self.commit.mark_unfinished()

    def _explain_refusal(self, names: list[str], lost: int, whole: int) -> str:
        audio = duration(lost / self.request.sample_rate)
        link = self.planner.skipped.get(Skip.BROKEN_LINK)
        hints = f" The link {link.example} leads nowhere." if link else ""
        is_elsewhere = self.recorded.location != self.request.source.url
        otherwise = " If this is another SOURCE, add it with --append." if is_elsewhere else ""
        return (
            f"{self.space.root} would lose {audio} ({lost / whole:.0%} of its audio), which"
            f" {self.request.source} no longer has: {name_some(names)}.{hints} The corpus is"
            f" unchanged. Is every disk mounted? --dry-run lists the recordings, and --prune"
            f" removes them.{otherwise}"
        )

    def _write_shards(self, pool: Pool[Any, Any], segments: pa.Table) -> pa.Table:
        request = self.request
        space = self.space
        summary = self.summary
        megabytes = (
            request.shard_megabytes or space.shard_megabytes_after(request) or SHARD_MEGABYTES
        )
        is_resized = space.is_resized_by(request)
        listed = space.listed_shards
        tables: dict[str, pa.Table] = {}

        def missing() -> Iterator[list[Shard]]:
            base = MANIFEST.empty_table() if is_resized else self.base
            for shard, rows in arrange(segments, base, megabytes * 1e6):
                tables[shard.name] = rows
                if space.holds_shard(shard.name, shard.size):
                    continue
                if shard.name in listed:
                    summary.repaired.append(shard.name)
                else:
                    summary.written += 1
                    if is_resized or request.overwrite or not space.has_manifest:
                        self.commit.mark_unfinished()
                yield [shard]

        if is_resized or not len(self.base):  # or else only the new audio is written
            pool.expect((pc.sum(segments["size"]).as_py() or 0) / COPIED_BYTES_A_SECOND)
        with progress("Writing shards", len(segments)) as report:
            for written, outcome in enumerate(pool.run(missing()), 1):
                if isinstance(outcome, Lost):
                    raise TsmnetError(f"cannot write {outcome.item.name}: {outcome.cause}")
                report(sum(map(len, list(tables.values()))), count(written, "shard"))
        summary.shards = len(tables)
        if len(self.base) and space.state.get("shard_megabytes") is None:
            self._note_unused_shard_size()
        order = sorted(tables, key=lambda name: (SPLITS.index(name.partition("/")[0]), name))
        return pa.concat_tables(tables[name] for name in order)

    def _note_unused_shard_size(self) -> None:
        """For a corpus that does not say what size it was dealt for."""
        sizes = [size for name, size in self.space.shard_sizes.items() if name.startswith("train")]
        if (megabytes := self.request.shard_megabytes) and sizes:
            wanted = max(1, round(sum(sizes) / (megabytes * 1e6)))
            if not 0.5 < wanted / len(sizes) < 2:
                note("--shard-size applies to new shards; a new DEST would have it for all")
