"""What each worker of a catalog job does with a batch of files and sidecars."""

import itertools
import json
import math
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pipelines.catalog.joins import Joins, Neighbourhood, find_joins
from pipelines.catalog.labelled.indexes import IndexWriter
from pipelines.catalog.labelled.shards import ShardStretcher, Written
from pipelines.catalog.planning.plan import Task
from pipelines.catalog.records import BAD_ROW, Status
from pipelines.catalog.retiming import retimed_sidecar
from pipelines.data.archives import DamagedArchiveError
from pipelines.storage import LocalPath, StoragePath, path_at
from pipelines.storage.digests import sampled_digest, whole_digest
from pipelines.storage.tables import storable
from pipelines.tracking.model_source import PinnedModel
from pipelines.work.ledger import Ledger, Receipt, Row
from tsmnet.audio.read.decode import is_not_audio
from tsmnet.audio.seal import file_digest, seal_output
from tsmnet.errors import AudioError, UsageError
from tsmnet.labels.motion import Motion
from tsmnet.paths.base import RefusedError
from tsmnet.stretch.files.outputs import Note, OutputSpec, Stretched
from tsmnet.stretch.files.reading import Input
from tsmnet.stretch.files.stems import write_stems
from tsmnet.stretch.files.writing import write_outputs
from tsmnet.stretch.gapless import AlbumTrack, write_album

Group = list[Task]  # the outputs of one source, or of one album
Failure = AudioError | UsageError
MOST_NAMED = 100  # of a file's bad rows


@dataclass(frozen=True)
class Job:
    model: PinnedModel
    destination: StoragePath
    scratch: StoragePath
    ledger: Ledger


@dataclass(frozen=True)
class StretchReceipt(Receipt):
    notes: list[tuple[str, Note]]  # each with its source; the rows have them only as text


class _Made(NamedTuple):
    """A file that waits to be published."""

    file: Path
    notes: list[Note]
    columns: Row  # of the ledger, such as durations
    source_digest: str | None  # what the source can be recognised by after a move

    @classmethod
    def sealed(
        cls, results: Iterable[Stretched], source: Path, moments: Sequence[tuple[float, str]] = ()
    ) -> Iterator["_Made"]:
        whole, sampled = file_digest(source), _digest(source)
        for result in results:
            seal_output(result.file, whole)
            durations = {"source_seconds": result.source_seconds, "output_seconds": result.seconds}
            moved = {"moments": [_moved(result.motion, *one) for one in moments]} if moments else {}
            tempo = dict(zip(("source_bpm", "tempo_from"), result.tempo or (), strict=False))
            yield cls(result.file, result.notes, durations | moved | tempo, sampled)

    @classmethod
    def of_rows(cls, file: Path, written: Written, source_digest: str | None) -> "_Made":
        bad = (Note(BAD_ROW, f": {row}", is_warning=True) for row in written.bad_rows[:MOST_NAMED])
        columns: Row = {"rows": written.rows, "bad_rows": len(written.bad_rows)}
        columns |= {
            "source_seconds": written.source_seconds,
            "output_seconds": written.output_seconds,
        }
        columns |= {"index": json.dumps(written.index)} if written.index else {}
        return cls(file, [*written.notes.values(), *bad], columns, source_digest)


def _moved(motion: Motion, value: float, unit: str) -> float:
    try:
        return motion(value, unit)
    except UsageError:  # it is its row that is bad, and not the sound
        return math.nan


class CatalogWorker:
    def __init__(self, job: Job, device: str, indexes: IndexWriter | None = None) -> None:
        """Only the driver has `indexes` to write."""
        self.job = job
        self.indexes = indexes
        self.model = job.model.load(device)

    def __call__(self, batch: Iterable[Any]) -> StretchReceipt | list[Joins]:
        """Of groups; or of stretches of a folder, which are searched for joins before those."""
        rest = iter(batch)  # which the pool watches, to time each item
        every = itertools.chain([first := next(rest)], rest)
        return [*map(find_joins, every)] if isinstance(first, Neighbourhood) else self.work(every)

    def work(self, groups: Iterable[Group]) -> StretchReceipt:
        """Outputs are published together at the end, so a kill leaves next to none unrecorded."""
        job = self.job
        rows = list[Row]()
        staged = list[tuple[Task, Path, Row]]()
        made = dict[str, _Made]()
        with job.scratch.scratch() as scratch:
            for number, tasks in enumerate(groups):
                started = time.monotonic()
                folder = scratch / str(number)
                folder.mkdir()
                together = self._stems if tasks[0].settings.options.stems else self._album
                make = together if tasks[0].item.place else self._make
                outcomes = make(tasks, folder)
                seconds = (time.monotonic() - started) / len(tasks)
                for task, outcome in zip(tasks, outcomes, strict=True):
                    if isinstance(outcome, _Made):
                        row = self._row(task, outcome, seconds)
                        made[row["output"]] = outcome
                        staged.append((task, outcome.file, row))
                    else:
                        status = Status.SKIPPED if _is_not_audio(task, outcome) else Status.FAILED
                        error = storable(str(outcome))
                        rows.append(task.row(job.model.version, status, error=error))
            claims = job.ledger.record([row for *_, row in staged], provisional=True)
            rows += [self._publish(*output) for output in staged]
        receipt = job.ledger.record(rows)
        done = [(r["source"], made[r["output"]]) for r in rows if r["status"] is Status.DONE]
        told = [(source, note) for source, one in done for note in one.notes]
        return StretchReceipt(claims.parts + receipt.parts, receipt.rows, told)

    def _make(self, tasks: Group, folder: Path) -> Sequence[_Made | Failure]:
        first = tasks[0].item
        try:
            if self.indexes:
                return [
                    _Made.of_rows(
                        folder / "index", self.indexes.write(first, folder / "index"), None
                    )
                ]
            with _fetched(first.source) as path:
                make = _retimed_sidecars if first.is_sidecar else self._stretched
                return make(tasks, path, folder)
        except DamagedArchiveError as error:
            return [AudioError(str(error).replace(path.as_posix(), first.source, 1))]
        except (AudioError, UsageError) as error:
            return [error] * len(tasks)

    def _stretched(self, tasks: Group, source: Path, folder: Path) -> list[_Made]:
        first, labels = tasks[0].item, tasks[0].item.labels
        if labels and labels.specs:
            stretcher = ShardStretcher(self.model, first, labels, tasks[0].settings.options)
            written = stretcher.write(source, folder / "shard")
            return [_Made.of_rows(folder / "shard", written, _digest(source))]
        outputs = [OutputSpec(t.item.spec, t.settings.options, t.item.output) for t in tasks]
        results = write_outputs(self.model, source, first.source, outputs, folder)
        return [*_Made.sealed(results, source, labels.moments if labels else ())]

    def _album(self, tasks: Group, folder: Path) -> Sequence[_Made | Failure]:
        """The tracks before the wanted ones are stretched again, but not written."""
        places = [task.item.place for task in tasks if task.item.place]
        wanted = {place.at for place in places}
        outcomes, tracks = dict[int, _Made | Failure](), list[AlbumTrack]()
        with ExitStack() as stack:
            for at, item in enumerate(places[0].tracks[: max(place.stop for place in places)]):
                path = folder / "absent"  # which parts the album
                try:
                    path = stack.enter_context(_fetched(item.source))
                except AudioError as error:
                    outcomes[at] = error
                output = OutputSpec(item.spec, tasks[0].settings.options, item.output)
                tracks.append(AlbumTrack(path, item.source, output, at in wanted))
            for at, found in write_album(self.model, tracks, folder).items():
                if isinstance(found, Stretched):
                    (outcomes[at],) = _Made.sealed([found], tracks[at].path)
                else:
                    outcomes.setdefault(at, found)
        return [outcomes[place.at] for place in places]

    def _stems(self, tasks: Group, folder: Path) -> Sequence[_Made | Failure]:
        """All of a piece's are stretched, and fail, together."""
        places, options = [t.item.place for t in tasks if t.item.place], tasks[0].settings.options
        try:
            with ExitStack() as stack:
                stems = [
                    (
                        Input(stack.enter_context(_fetched(item.source)), item.source),
                        OutputSpec(item.spec, options, item.output),
                    )
                    for item in places[0].tracks
                ]
                results = write_stems(self.model, stems, folder)
                return [next(_Made.sealed([results[p.at]], stems[p.at][0].path)) for p in places]
        except (AudioError, UsageError) as error:
            return [error] * len(tasks)

    def _row(self, task: Task, made: _Made, seconds: float) -> Row:
        return task.row(
            self.job.model.version,
            Status.PUBLISHING,
            notes=[storable(str(note)) for note in made.notes],
            work_seconds=seconds,
            source_digest=made.source_digest,
            output_size=made.file.stat().st_size,
            output_digest=whole_digest(LocalPath.of(made.file)),
            **made.columns,
        )

    def _publish(self, task: Task, file: Path, row: Row) -> Row:
        try:
            entry = (self.job.destination / task.item.output).publish(file)
        except RefusedError as error:
            return task.row(self.job.model.version, Status.FAILED, error=storable(str(error)))
        stamps = {"output_stamp": entry.stamp, "output_inode_stamp": entry.inode_stamp}
        return row | stamps | {"status": Status.DONE}


@contextmanager
def _fetched(source: str) -> Iterator[Path]:
    try:
        with path_at(source).local_copy() as path:
            yield path
    except FileNotFoundError:
        raise AudioError(f"{source}: it is no longer there") from None
    except RefusedError as error:
        raise AudioError(str(error)) from None


def _digest(source: Path) -> str | None:
    return sampled_digest(LocalPath.of(source), source.stat().st_size)


def _retimed_sidecars(tasks: Group, source: Path, folder: Path) -> list[_Made]:
    columns = {"rows": 0} if tasks[0].item.labels else {}
    made = [
        _Made(folder / str(number), [], dict(columns), _digest(source))
        for number in range(len(tasks))
    ]
    for task, sidecar in zip(tasks, made, strict=True):
        sidecar.file.write_bytes(retimed_sidecar(task.item, source, task.settings.options))
    return made


def _is_not_audio(task: Task, error: Exception) -> bool:
    """Only a file that was met in a folder may be passed over."""
    return not (task.item.is_sidecar or task.item.line or task.item.labels) and is_not_audio(
        task.item.source, error
    )
