"""Carries the journal to MLflow from the driver, for as long as that takes."""

import io
import tempfile
import threading
import time
from collections import deque
from pathlib import Path

import soundfile
from mlflow.entities import Metric

from pipelines import plots
from pipelines.console import note
from pipelines.storage import StoragePath
from pipelines.tracking import runs
from pipelines.train.journal import (
    IS_REPLAYED,
    Event,
    History,
    describe_alarm,
    read_events,
    unpack_audio,
)
from tsmnet.errors import TsmnetError

METRICS_PER_CALL = 1000  # MLflow's limit
FILES_AT_ONCE = 50
RETRY_SECONDS = 2.0


class MetricsUploader:
    """A journal file is deleted only once it is delivered, so a rerun delivers what is left."""

    def __init__(self, journal: StoragePath, run: runs.Run) -> None:
        self._journal = journal
        self._run = run
        self._history = History(journal)
        self._seen: set[str] = set()
        self._queue: deque[str] = deque()
        self._closed = threading.Event()
        self.problem: str | None = None
        threading.Thread(target=self._keep_delivering, name="uploader", daemon=True).start()

    def poll(self) -> list[Event]:
        """The events that are new; they are queued for delivery as well."""
        names = [entry.name for entry in self._journal.walk()]
        new = [name for name in names if name not in self._seen]
        events = [event for name in new for event in read_events(self._journal / name)]
        self._seen = set(names)
        self._queue.extend(new)
        return [event for event in events if IS_REPLAYED not in event]

    def drain(self, patience: float) -> bool:
        """Wait until all is delivered, or MLflow has been failing for `patience` seconds."""
        working = time.monotonic()
        while self._queue and not (self.problem and time.monotonic() - working > patience):
            working = working if self.problem else time.monotonic()
            time.sleep(0.1)
        return not self._queue

    def close(self) -> None:
        self._closed.set()

    def _keep_delivering(self) -> None:
        while not self._closed.wait(RETRY_SECONDS if self.problem else 0.1):
            if not (names := list(self._queue)[:FILES_AT_ONCE]):
                continue
            try:
                events = [e for name in names for e in read_events(self._journal / name)]
                with runs.explained("log metrics"):
                    self._deliver(events)
                self._history.keep(names[0], events)
                self._journal.delete(names)
            except TsmnetError as error:
                if not self.problem:
                    note(f"warning: {error}; training goes on, and they will be sent later")
                self.problem = str(error)
                continue
            self.problem = None
            for _ in names:
                self._queue.popleft()

    def _deliver(self, events: list[Event]) -> None:
        client = runs.client()
        metrics = []
        for event in events:
            values = (
                {"guard/tries": event["try"]} if event["kind"] == "alarm" else event.get("values")
            )
            stamp = int(event["time"] * 1000)  # the same on a retry, so MLflow drops the repeat
            metrics += [Metric(k, v, stamp, event["step"]) for k, v in (values or {}).items()]
        for start in range(0, len(metrics), METRICS_PER_CALL):
            client.log_batch(self._run.id, metrics[start : start + METRICS_PER_CALL])
        for event in events:
            if event["kind"] == "samples":
                self._upload(f"samples/step-{event['step']:08d}", _sample_files(event))
            elif event["kind"] == "alarm":
                name = f"{event['stage']}-{event['try']}"
                text = describe_alarm(event)
                client.set_tag(self._run.id, f"guard.{name}", text)
                self._upload(
                    f"guard/{name}", {"reason.txt": text.encode(), "curves.png": _plot(event)}
                )

    def _upload(self, folder: str, files: dict[str, bytes]) -> None:
        with tempfile.TemporaryDirectory(prefix="tsmnet-") as local:
            for name, content in files.items():
                Path(local, name).write_bytes(content)
            runs.client().log_artifacts(self._run.id, local, folder)


def _sample_files(event: Event) -> dict[str, bytes]:
    waves = {name: unpack_audio(packed) for name, packed in event["clips"].items()}
    decoded = {name: soundfile.read(io.BytesIO(wave)) for name, wave in waves.items()}
    picture = plots.spectrograms({k: v[0] for k, v in decoded.items()}, decoded["original"][1])
    return {f"{name}.wav": wave for name, wave in waves.items()} | {"spectrograms.png": picture}


def _plot(event: Event) -> bytes:
    alarm = event["alarm"]
    marks = {"onset": alarm["onset"], "alarm": alarm["step"]}
    return plots.curves(event["curve"], f"{alarm['kind']} in {event['stage']}", marks)
