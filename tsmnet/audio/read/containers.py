"""Opens FFmpeg's containers alike in PyAV 18 and 19, and reads their tags as text."""

import errno
import re
from collections.abc import Mapping
from typing import Any, BinaryIO

import av

# PyAV 19 always keeps bytes that are not UTF-8 as surrogates, and no longer takes this argument.
KEEPING_BYTES: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if av.__version__.startswith("18.") else {}
)
NOT_UTF_8 = re.compile("[\udc80-\udcff]")


def open_input(
    file: BinaryIO | str, format: str | None = None, options: dict[str, str] | None = None
) -> av.container.InputContainer:
    source: Any = file if isinstance(file, str) else _QuietlySeeking(file)
    return av.open(source, "r", format, options, **KEEPING_BYTES)


class _QuietlySeeking:
    """A damaged file can make FFmpeg seek anywhere. PyAV would print each exception in full."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.read, self.tell = file.read, file.tell

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):
            return -errno.EINVAL


def as_text(tag: str) -> str:
    """Older files name no encoding. Most of those that are not UTF-8 are Windows-1252."""
    if not NOT_UTF_8.search(tag):
        return tag
    return tag.encode(errors="surrogateescape").decode("cp1252", "replace")


def text_tags(tags: Mapping[str, str]) -> dict[str, str]:
    return {as_text(key): as_text(value) for key, value in tags.items()}


def guessed_tags(tags: Mapping[str, str]) -> list[str]:
    """The names of those whose encoding `as_text` has to guess."""
    return [as_text(key) for key, value in tags.items() if NOT_UTF_8.search(value)]
