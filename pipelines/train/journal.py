"""What training has to report: kept beside the run until MLflow has taken it, and afterwards.

Workers only write here, so no state of the MLflow server can slow or end them.
"""

import base64
import io
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np
import soundfile

from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.run_migrations import migrated_progress
from pipelines.storage.tables import (
    DamagedError,
    read_document,
    read_versioned_document,
    write_document,
)

FLUSH_SECONDS = 2.0
Event = dict[str, Any]  # `kind` is metrics, samples, checkpoint, alarm or note
EVENTS_A_FILE = 500
IS_REPLAYED = "is_replayed"  # marks an event that has been shown and kept before


class JournalWriter:
    """Events leave the journal when they are delivered, so the latest state is kept apart."""

    def __init__(self, folder: StoragePath, state: Callable[[], dict[str, Any]] = dict) -> None:
        self._folder = folder
        self._state = state
        self._events: list[Event] = []
        self._thread = ThreadPoolExecutor(1, "journal")
        self._writing: Future[None] | None = None
        self._flushed = 0.0

    def add(self, kind: str, step: int, **fields: Any) -> None:
        self._events.append({"kind": kind, "step": step, "time": time.time(), **fields})
        is_free = self._writing is None or self._writing.done()
        if is_free and time.monotonic() - self._flushed > FLUSH_SECONDS:
            self._start_writing()

    def flush(self) -> None:
        """Called before a checkpoint, so that a resumed run leaves no gap in the metrics."""
        self._start_writing()
        self._wait()

    def _start_writing(self) -> None:
        self._wait()
        if self._events:
            self._writing = self._thread.submit(self._write, self._events, self._state())
            self._events = []
            self._flushed = time.monotonic()

    def _write(self, events: list[Event], state: dict[str, Any]) -> None:
        write_document(self._folder / f"{time.time_ns()}.json", {"events": events}, Format.RUN)
        write_document(state_file(self._folder), state, Format.RUN)

    def _wait(self) -> None:
        if self._writing:
            self._writing.result()


def state_file(journal: StoragePath) -> StoragePath:
    return journal / ".state.json"  # hidden from the listing of events


def read_state(journal: StoragePath) -> dict[str, Any]:
    with suppress(DamagedError):  # a power cut can leave an empty file
        if found := read_versioned_document(state_file(journal)):
            state, version = found
            return state | {"progress": migrated_progress(state["progress"], version, {})}
    return {}


def read_events(file: StoragePath) -> list[Event]:
    try:
        document = read_document(file)
    except DamagedError:  # a power cut can leave an empty file
        return []
    return list(document["events"]) if document else []


def describe_alarm(event: Event) -> str:
    alarm = event["alarm"]
    when = f"{event['stage']} step {alarm['step']} (since {alarm['onset']})"
    return f"{alarm['kind']} at {when}: {alarm['reason']}; {event['action']}"


def pack_audio(audio: np.ndarray, sample_rate: int) -> str:
    buffer = io.BytesIO()
    soundfile.write(buffer, np.nan_to_num(audio).clip(-1, 1), sample_rate, "PCM_16", format="WAV")
    return base64.b64encode(buffer.getvalue()).decode()


def unpack_audio(packed: str) -> bytes:
    """A WAV file."""
    return base64.b64decode(packed)


class History:
    def __init__(self, journal: StoragePath) -> None:
        self._journal = journal
        self._folder = journal.parent / "history"
        self._name = ""  # of the file that is being filled
        self._events = list[Event]()

    def keep(self, name: str, events: list[Event]) -> None:
        """`name` is that of the first journal file that they came from. Audio is left out."""
        kept = [e for e in events if e["kind"] in ("metrics", "alarm") and IS_REPLAYED not in e]
        if not kept:
            return
        if not self._name or len(self._events) >= EVENTS_A_FILE:
            self._name, self._events = name, []
        write_document(self._folder / self._name, {"events": self._events + kept}, Format.RUN)
        self._events += kept

    def replay(self) -> bool:
        """Puts it all into the journal again. Returns whether there was anything."""
        names = [entry.name for entry in self._folder.walk()]
        for name in names:
            events = [event | {IS_REPLAYED: True} for event in read_events(self._folder / name)]
            write_document(self._journal / f"0-{name}", {"events": events}, Format.RUN)
        return bool(names)
