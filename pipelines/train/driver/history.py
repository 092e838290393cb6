"""The metrics that MLflow has taken, kept with the run in case it goes on in another MLflow run."""

from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import write_document
from pipelines.train.journal import Event, read_events

EVENTS_A_FILE = 500
IS_REPLAYED = "is_replayed"  # marks an event that has been shown and kept before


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
