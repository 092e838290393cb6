"""Why something in SOURCE is passed over."""

from dataclasses import dataclass
from enum import Enum

from pipelines.console import count
from pipelines.prepare.source.parts import joining_command


class Skip(Enum):
    """The ledger stores the names."""

    STRANGER = "audio file", "not in this corpus's layout"
    OTHER_MICROPHONE = "audio file", "from the other microphone"
    BROKEN_LINK = "link", "leading nowhere"
    UNKNOWN_ARCHIVE = "archive", "of a kind that cannot be read"
    NESTED_ARCHIVE = "archive", "inside an archive"
    UNOPENED_ARCHIVE = "archive", "that only `prepare folder` would open"
    EMPTY_ARCHIVE = "archive", "without audio"
    OTHER_CORPUS = "file", "of another prepared corpus"
    PART = "part", "of a split archive"
    ZIP_PART = "part", "of a split zip"
    NOT_AUDIO = "file", "that cannot be read as audio"
    OTHER_KIND = "file", "named as something other than audio"
    EMPTY_ROW = "Parquet row", "without audio"


@dataclass
class Skipped:
    number: int
    example: str


def describe_skipped(skipped: dict[Skip, Skipped]) -> list[str]:
    lines = []
    for skip, found in skipped.items():
        noun, why = skip.value
        lines.append(f"{count(found.number, noun)} {why}, such as {found.example}")
        if skip in (Skip.PART, Skip.ZIP_PART):
            lines[-1] += f"; to join them, run in SOURCE: {joining_command(found.example)}"
    return lines
