"""Why something in SOURCE is passed over, such as one part of an archive."""

import re
import shlex
from dataclasses import dataclass
from enum import Enum

from pipelines.console import count
from pipelines.storage import StoragePath
from tsmnet.audio.names import suffix, without_suffix

ZIP_PART = re.compile(r"(?is).+\.z\d\d+")
# As `split` and 7-Zip name them: x.tar.gz.partaa, x.zip.001, x.tgz.aa and x_part_aa.
PART = re.compile(
    r"(?is)(?P<start>(?P<whole>.+\.(zip|7z|tar|t[gbx]z2?|gz|bz2|xz|zst))"
    r"(?:[._-]?part[._-]?|[._-](?!gz$|xz$)))(?:[a-z]{2}|\d{2,})"
    r"|(?P<bare>.+[._-]part[._-]?)(?:[a-z]{2}|\d{2,})"
)
ZIP_END, LONGEST_ZIP_END = b"PK\5\6", 22 + (1 << 16)


class Skip(Enum):
    """The ledger stores the names."""

    STRANGER = "audio file", "not in this corpus's layout"
    OTHER_MICROPHONE = "audio file", "from the other microphone"
    NOT_SELECTED = "recording", "that --where leaves out"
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


def is_named_as_part(name: str) -> bool:
    return bool(ZIP_PART.fullmatch(name) or PART.fullmatch(name))


def is_last_zip_part(file: StoragePath, size: int) -> bool:
    """It is named as a whole one, but its index counts several disks."""
    if suffix(file.name) != ".zip":
        return False
    tail = file.read(max(0, size - LONGEST_ZIP_END))
    at = tail.rfind(ZIP_END)
    return at >= 0 and tail[at + 4 : at + 6] not in (b"\0\0", b"\xff\xff")


def joining_command(name: str) -> str:
    if found := PART.fullmatch(name):
        start = found["start"] or found["bare"]
        whole = found["whole"] or f"{start.rstrip('._-')}s.tar"
        return f"cat ./{shlex.quote(start)}* > ./{shlex.quote(whole)}"
    stem = without_suffix(name)
    return f"zip -s 0 ./{shlex.quote(f'{stem}.zip')} --out ./{shlex.quote(f'{stem}-whole.zip')}"
