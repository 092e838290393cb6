"""Opens FFmpeg's containers alike in PyAV 18 and 19, and reads their tags as text."""

import errno
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import av

# PyAV 19 always keeps bytes that are not UTF-8 as surrogates, and no longer takes this argument.
KEEPING_BYTES: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if av.__version__.startswith("18.") else {}
)
HANDLERS = re.compile(r"^\s*$|handler|^core media|^iso media|^gpac|^l-smash|^gopro", re.IGNORECASE)
NOT_UTF_8 = re.compile("[\udc80-\udcff]")


def open_input(
    file: BinaryIO | str, format: str | None = None, options: dict[str, str] | None = None
) -> av.container.InputContainer:
    source: Any = file if isinstance(file, str) else _QuietlySeeking(file)
    return av.open(source, "r", format, options, **KEEPING_BYTES)


def open_output(path: Path, muxer: str, options: dict[str, str]) -> av.container.OutputContainer:
    return av.open(str(path.absolute()), "w", muxer, options, **KEEPING_BYTES)


class _QuietlySeeking:
    """A damaged file can make FFmpeg seek anywhere. PyAV would print each exception in full.

    It has no name, so FFmpeg must go by the content.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.read, self.tell = file.read, file.tell

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):
            return -errno.EINVAL


class PassedOn(str):
    """A tag that is not UTF-8. Its code page is unknown, so any writer gets its very bytes."""

    __slots__ = ()

    def __str__(self) -> str:
        return self

    def encode(self, encoding: str = "utf-8", errors: str = "strict") -> bytes:
        return super().encode(encoding, "surrogateescape")


def as_text(tag: str) -> str:
    return PassedOn(tag) if NOT_UTF_8.search(tag) else tag


def text_tags(tags: Mapping[str, str]) -> dict[str, str]:
    return {as_text(key): as_text(value) for key, value in tags.items()}


def track_name(stream: Any) -> str | None:
    """MP4 has two places for it, and writers fill the second with their own defaults."""
    tags = {key.lower(): value for key, value in text_tags(stream.metadata).items()}
    handler = tags.get("handler_name", "")
    return tags.get("title") or tags.get("name") or (None if HANDLERS.search(handler) else handler)


def codec_name(stream: Any) -> str:
    """Empty if FFmpeg has no decoder for it."""
    context = getattr(stream, "codec_context", None)
    return str(context.codec.canonical_name) if context else ""
