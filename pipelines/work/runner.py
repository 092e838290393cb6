"""The loop that every job shares: run the batches, record each outcome, and show progress."""

from collections.abc import Iterable
from typing import Any, Protocol

from pipelines.console import current_activity, progress
from pipelines.work.batches import BatchPool, Lost
from pipelines.work.ledger import Ledger, Receipt, Row


class Tally(Protocol):
    """A job's own account of its work."""

    title: str
    total: float | None  # in the unit of `progress`, if it is known
    failures: int

    def rows_for(self, lost: Lost[Any]) -> list[Row]:
        """What to record for an item that no worker got through."""

    def add(self, receipt: Receipt) -> None: ...

    def progress(self) -> tuple[float, str]:
        """How much is done, and a few words about it."""


def run_and_record(
    pool: BatchPool, batches: Iterable[list[Any]], ledger: Ledger, tally: Tally
) -> None:
    """Workers record their own rows, so only those of lost items are written here."""
    with progress(tally.title, tally.total) as report:
        for outcome in pool.run(batches):
            receipt = (
                ledger.record(tally.rows_for(outcome)) if isinstance(outcome, Lost) else outcome
            )
            ledger.absorb(receipt)
            tally.add(receipt)
            if activity := current_activity():
                activity.failures = tally.failures
            report(*tally.progress())
    ledger.compact()
