"""What each actor of a catalog job does with a batch of files."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from pipelines.catalog.plan import DONE, FAILED, PUBLISHING, SKIPPED, Task
from pipelines.model_source import PinnedModel
from pipelines.storage import LocalPlace, Place, place
from pipelines.storage.place import RefusedError
from pipelines.tables import storable
from pipelines.work.ledger import Ledger, Receipt, Row
from tsmnet.audio.decode import NO_AUDIO_STREAM, UndecodableError
from tsmnet.audio.formats import format_named_by
from tsmnet.audio.names import AUDIO_SUFFIXES, VIDEO_SUFFIXES, suffix
from tsmnet.errors import AudioError, UsageError
from tsmnet.stretch_file import Stretched, Wish, stretch_file

Group = list[Task]  # the outputs of one source


@dataclass(frozen=True)
class Job:
    model: PinnedModel
    destination: Place
    scratch: Place
    ledger: Ledger
    format: str | None


class CatalogWorker:
    def __init__(self, job: Job) -> None:
        self.job, self.model = job, job.model.load()

    def __call__(self, groups: Iterable[Group]) -> Receipt:
        """Outputs are published together at the end, so a kill leaves next to none unrecorded."""
        job, rows, staged = self.job, list[Row](), list[tuple[Task, Path, Row]]()
        with job.scratch.scratch() as scratch:
            for number, tasks in enumerate(groups):
                started, folder = time.monotonic(), scratch / str(number)
                folder.mkdir()
                try:
                    results = self._stretch(tasks, folder)
                except (AudioError, UsageError) as error:
                    status = SKIPPED if _is_not_audio(tasks[0], error) else FAILED
                    rows += [
                        task.row(job.model.version, status, error=storable(str(error)))
                        for task in tasks
                    ]
                    continue
                seconds = (time.monotonic() - started) / len(tasks)
                for task, result in zip(tasks, results, strict=True):
                    staged.append((task, result.file, self._row(task, result, seconds)))
            claims = job.ledger.record([row for *_, row in staged], provisional=True)
            rows += [self._publish(*output) for output in staged]
        receipt = job.ledger.record(rows)
        return Receipt(claims.parts + receipt.parts, receipt.rows)

    def _stretch(self, tasks: Group, folder: Path) -> list[Stretched]:
        name = tasks[0].wanted.source
        wishes = [
            Wish(task.wanted.change, self.job.format or format_named_by(task.wanted.output))
            for task in tasks
        ]
        try:
            with (LocalPlace(name) if name.startswith("/") else place(name)).local_copy() as path:
                return stretch_file(self.model, path, name, wishes, folder)
        except FileNotFoundError:
            raise AudioError(f"{name}: it is no longer there") from None
        except RefusedError as error:
            raise AudioError(str(error)) from None

    def _row(self, task: Task, result: Stretched, seconds: float) -> Row:
        return task.row(
            self.job.model.version,
            PUBLISHING,
            notes=[storable(note) for note in result.notes],
            source_seconds=result.source_seconds,
            output_seconds=result.seconds,
            work_seconds=seconds,
            output_size=result.file.stat().st_size,
        )

    def _publish(self, task: Task, file: Path, row: Row) -> Row:
        try:
            entry = (self.job.destination / task.wanted.output).publish(file)
        except RefusedError as error:
            return task.row(self.job.model.version, FAILED, error=storable(str(error)))
        return row | {"status": DONE, "output_stamp": entry.stamp}


def _is_not_audio(task: Task, error: Exception) -> bool:
    """A file met in a folder is skipped if neither its name nor its content says audio."""
    ending = suffix(task.wanted.source)
    if task.wanted.line or ending in AUDIO_SUFFIXES or not isinstance(error, UndecodableError):
        return False
    if ending in VIDEO_SUFFIXES:
        return error.detail == NO_AUDIO_STREAM
    return error.reason in ("empty", "undecodable")
