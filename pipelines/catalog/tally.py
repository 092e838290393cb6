"""Accounts for every output of a catalog job."""

from collections import Counter
from dataclasses import dataclass, field

from pipelines.catalog.planning.leftovers import describe_stale
from pipelines.catalog.planning.plan import Plan
from pipelines.catalog.records import SUBJECTS, Status
from pipelines.catalog.worker import Group, StretchReceipt
from pipelines.console import count, duration, note
from pipelines.storage import StoragePath
from pipelines.storage.tables import storable
from pipelines.work.batches import Lost
from pipelines.work.ledger import Receipt, Row

MOST_NAMED = 20


@dataclass
class Summary:
    statuses: Counter[Status] = field(default_factory=Counter)
    notes: Counter[str] = field(default_factory=Counter)
    remarks: dict[str, int] = field(default_factory=dict)  # of the whole catalog, by kind
    source_seconds: float = 0.0
    up_to_date: int = 0
    replaced: int = 0  # earlier outputs of the same sources
    overwritten: int = 0  # anything else
    tracked_as: str | None = None  # the MLflow run


class StretchTally:
    """Progress goes by the sources' bytes."""

    title = "Stretching"

    def __init__(self, plan: Plan, model_version: str, summary: Summary) -> None:
        self._plan = plan
        self._version = model_version
        self._summary = summary
        self._sizes = {storable(task.item.output): task.item.size + 1 for task in plan.tasks}
        self._outdated = {storable(task.item.output) for task in plan.tasks if task.replaces}
        self._overwritten = set(map(storable, plan.overwritten))
        self._bytes = 0
        self._files = 0
        self.failures = 0
        self.total: float | None = sum(self._sizes.values())

    def announce(self, destination: StoragePath) -> None:
        """Before the work, so that no crash can leave a replacement unsaid."""
        if self._outdated:
            outputs = count(len(self._outdated), "earlier output")
            reasons = ", ".join(f"{n:,} for {why}" for why, n in self._plan.reasons.most_common())
            note(f"replacing {outputs} of the same sources: {reasons}")
        for line in describe_stale(self._plan.stale, destination, MOST_NAMED):
            note(line)
        for output, obstacle in self._plan.overwritten.items():
            note(f"replacing {destination / output}, which is {obstacle}")
        for cause in self._plan.contested:
            note(f"failed: {cause}")
        self._summary.statuses[Status.FAILED] += len(self._plan.contested)

    def rows_for(self, lost: Lost[Group]) -> list[Row]:
        error = storable(f"{lost.item[0].item.source}: {lost.cause}")
        return [task.row(self._version, Status.FAILED, error=error) for task in lost.item]

    def add(self, receipt: Receipt) -> None:
        summary = self._summary
        for row in receipt.rows:
            summary.statuses[row["status"]] += 1
            summary.source_seconds += row.get("source_seconds", 0)
            if row["status"] is Status.FAILED:
                note(f"failed: {row['error']}")
                self.failures += 1
            elif row["status"] is Status.DONE:
                summary.replaced += row["output"] in self._outdated
                summary.overwritten += row["output"] in self._overwritten
            if size := self._sizes.get(row["output"]):  # or else it was refused in the plan
                self._bytes += size
                self._files += 1
        for source, found in receipt.notes if isinstance(receipt, StretchReceipt) else ():
            if found.is_warning:
                note(f"warning: {source}: {found}")
            if not any(found.subject in counted for counted in SUBJECTS.values()):
                summary.notes[found.subject] += 1

    def progress(self) -> tuple[float, str]:
        audio = duration(self._summary.source_seconds)
        return self._bytes, f"{self._files:,} of {len(self._sizes):,} files, {audio} of audio"
