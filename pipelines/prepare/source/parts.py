"""Archives that were cut into parts, and the commands that join them."""

import re
import shlex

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
