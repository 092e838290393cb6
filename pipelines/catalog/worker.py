"""What each actor of a catalog job does with a batch of files."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from pipelines.catalog.ownership import sampled_digest
from pipelines.catalog.plan import Status, Task
from pipelines.catalog.sidecars import write_sidecar
from pipelines.storage import LocalPath, StoragePath, path_at
from pipelines.storage.base import RefusedError
from pipelines.storage.tables import storable
from pipelines.tracking.model_source import PinnedModel
from pipelines.work.ledger import Ledger, Receipt, Row
from tsmnet.audio.names import AUDIO_SUFFIXES, VIDEO_SUFFIXES, suffix
from tsmnet.audio.read.decode import NO_AUDIO_STREAM, UndecodableError
from tsmnet.audio.write.formats import format_named_by
from tsmnet.errors import AudioError, UsageError
from tsmnet.stretch.file import Note, OutputSpec, Stretched
from tsmnet.stretch.video import write_outputs

Group = list[Task]  # the outputs of one source


@dataclass(frozen=True)
class Job:
    model: PinnedModel
    destination: StoragePath
    scratch: StoragePath
    ledger: Ledger
    format: str | None


@dataclass(frozen=True)
class StretchReceipt(Receipt):
    notes: list[tuple[str, Note]]  # each with its source; the rows have them only as text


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
                    results, digest = self._stretch(tasks, folder)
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

    def _stretch(self, tasks: Group, folder: Path) -> tuple[list[Stretched], str]:
        """Also returns what the source can be recognised by after a move."""
        name = tasks[0].item.source
        output_specs = [
            OutputSpec(
                task.item.spec,
                self.job.format or format_named_by(task.item.output),
                task.item.muxer,
            )
            for task in tasks
        ]
        try:
            with path_at(name).local_copy() as path:
                if tasks[0].item.is_sidecar:
                    results = [
                        write_sidecar(t.item, path, folder / str(n)) for n, t in enumerate(tasks)
                    ]
                else:
                    results = write_outputs(self.model, path, name, output_specs, folder)
                return results, sampled_digest(LocalPath.of(path), path.stat().st_size)
        except FileNotFoundError:
            raise AudioError(f"{name}: it is no longer there") from None
        except RefusedError as error:
            raise AudioError(str(error)) from None

    def _row(self, task: Task, result: Stretched, seconds: float) -> Row:
        return task.row(
            self.job.model.version,
            Status.PUBLISHING,
            notes=[storable(str(note)) for note in result.notes],
            source_seconds=result.source_seconds,
            output_seconds=result.seconds,
            work_seconds=seconds,
            output_size=result.file.stat().st_size,
        )

    def _publish(self, task: Task, file: Path, row: Row) -> Row:
        try:
            entry = (self.job.destination / task.item.output).publish(file)
        except RefusedError as error:
            return task.row(self.job.model.version, Status.FAILED, error=storable(str(error)))
        return row | {"status": Status.DONE, "output_stamp": entry.stamp}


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
