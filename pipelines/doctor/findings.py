"""What the checks found, shown as it comes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from pipelines.console import say
from tsmnet.errors import TsmnetError


@dataclass
class Findings:
    failed: list[str] = field(default_factory=list)  # subjects

    def ok(self, subject: str, text: str) -> None:
        _show("ok", subject, text)

    def skip(self, subject: str, reason: str) -> None:
        _show("skip", subject, reason)

    def fail(self, subject: str, cause: str, fix: str) -> None:
        self.failed.append(subject)
        _show("FAIL", subject, cause)
        _show("", "", f"Fix: {fix}")

    @contextmanager
    def checking(self, subject: str, fix: str) -> Iterator[None]:
        """An error in the block fails this check, and lets the others run."""
        try:
            yield
        except TsmnetError as error:
            self.fail(subject, str(error), fix)


def _show(verdict: str, subject: str, text: str) -> None:
    say(f"{verdict:6}{subject:12}{text}")
