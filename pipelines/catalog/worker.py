"""What each actor of a catalog job does with a batch of files."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pipelines.catalog.planning.ownership import sampled_digest
from pipelines.catalog.planning.plan import Status, Task
from pipelines.catalog.retiming import retimed_sidecar
from pipelines.storage import LocalPath, StoragePath, path_at
from pipelines.storage.tables import storable
from pipelines.tracking.model_source import PinnedModel
from pipelines.work.ledger import Ledger, Receipt, Row
from tsmnet.audio.names import AUDIO_SUFFIXES, VIDEO_SUFFIXES, suffix
from tsmnet.audio.read.decode import NO_AUDIO_STREAM, UndecodableError
from tsmnet.errors import AudioError, UsageError
from tsmnet.paths.base import RefusedError
from tsmnet.stretch.files.outputs import Note, OutputSpec
from tsmnet.stretch.files.writing import write_outputs

Group = list[Task]  # the outputs of one source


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
    durations: dict[str, float]  # by the ledger's column; a sidecar has none


class CatalogWorker:
    def __init__(self, job: Job, device: str | None) -> None:
        self.job = job
        self.model = job.model.load(device)

    def __call__(self, groups: Iterable[Group]) -> StretchReceipt:
        """Outputs are published together at the end, so a kill leaves next to none unrecorded."""
        job = self.job
        rows = list[Row]()
        staged = list[tuple[Task, Path, Row]]()
        notes: dict[str, list[Note]] = {}
        with job.scratch.scratch() as scratch:
            for number, tasks in enumerate(groups):
                started = time.monotonic()
                folder = scratch / str(number)
                folder.mkdir()
                try:
                    results, digest = self._make(tasks, folder)
                except (AudioError, UsageError) as error:
                    status = Status.SKIPPED if _is_not_audio(tasks[0], error) else Status.FAILED
                    rows += [
                        task.row(job.model.version, status, error=storable(str(error)))
                        for task in tasks
                    ]
                    continue
                seconds = (time.monotonic() - started) / len(tasks)
                for task, result in zip(tasks, results, strict=True):
                    row = self._row(task, result, seconds) | {"source_digest": digest}
                    notes[row["output"]] = result.notes
                    staged.append((task, result.file, row))
            claims = job.ledger.record([row for *_, row in staged], provisional=True)
            rows += [self._publish(*output) for output in staged]
        receipt = job.ledger.record(rows)
        done = (row for row in rows if row["status"] is Status.DONE)
        told = [(row["source"], note) for row in done for note in notes[row["output"]]]
        return StretchReceipt(claims.parts + receipt.parts, receipt.rows, told)

    def _make(self, tasks: Group, folder: Path) -> tuple[list[_Made], str]:
        """Also returns what the source can be recognised by after a move."""
        first = tasks[0].item
        try:
            with path_at(first.source).local_copy() as path:
                make = _retimed_sidecars if first.is_sidecar else self._stretched
                digest = sampled_digest(LocalPath.of(path), path.stat().st_size)
                return make(tasks, path, folder), digest
        except FileNotFoundError:
            raise AudioError(f"{first.source}: it is no longer there") from None
        except RefusedError as error:
            raise AudioError(str(error)) from None

    def _stretched(self, tasks: Group, source: Path, folder: Path) -> list[_Made]:
        outputs = [OutputSpec(t.item.spec, t.settings.options, t.item.output) for t in tasks]
        results = write_outputs(self.model, source, tasks[0].item.source, outputs, folder)
        return [
            _Made(
                r.file, r.notes, {"source_seconds": r.source_seconds, "output_seconds": r.seconds}
            )
            for r in results
        ]

    def _row(self, task: Task, made: _Made, seconds: float) -> Row:
        return task.row(
            self.job.model.version,
            Status.PUBLISHING,
            notes=[storable(str(note)) for note in made.notes],
            work_seconds=seconds,
            output_size=made.file.stat().st_size,
            **made.durations,
        )

    def _publish(self, task: Task, file: Path, row: Row) -> Row:
        try:
            entry = (self.job.destination / task.item.output).publish(file)
        except RefusedError as error:
            return task.row(self.job.model.version, Status.FAILED, error=storable(str(error)))
        return row | {"status": Status.DONE, "output_stamp": entry.stamp}


def _retimed_sidecars(tasks: Group, source: Path, folder: Path) -> list[_Made]:
    made = [_Made(folder / str(number), [], {}) for number in range(len(tasks))]
    for task, sidecar in zip(tasks, made, strict=True):
        sidecar.file.write_bytes(retimed_sidecar(task.item, source))
    return made


def _is_not_audio(task: Task, error: Exception) -> bool:
    """A file met in a folder is skipped if neither its name nor its content says audio."""
    ending = suffix(task.item.source)
    if (
        task.item.is_sidecar
        or task.item.line
        or ending in AUDIO_SUFFIXES
        or not isinstance(error, UndecodableError)
    ):
        return False
    if ending in VIDEO_SUFFIXES:
        return error.detail == NO_AUDIO_STREAM
    return error.reason in ("empty", "undecodable")
