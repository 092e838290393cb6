"""MP3s that were joined end to end. Each keeps its own header, delay and padding."""

import io
import os
import re
from typing import Any, BinaryIO

from tsmnet.audio.headers import id3_size

HAS_FRAMES, HAS_BYTES = 1, 2  # flags of a Xing header
ID3V1_BYTES = 128


def mp3_parts(file: BinaryIO) -> list[range]:
    """The bytes of each. Without a header that gives its size, a part runs to the end."""
    size = file.seek(0, os.SEEK_END)
    starts = [0]
    while (end := _stated_end(file, starts[-1])) and end < size:
        file.seek(end)
        end += ID3V1_BYTES * (file.read(3) == b"TAG")
        if _stated_end(file, end) is None:
            break
        starts.append(end)
    file.seek(0)
    return [*map(range, starts, [*starts[1:], size])]


def _stated_end(file: BinaryIO, start: int) -> int | None:
    file.seek(start)
    start += id3_size(file.read(10))
    file.seek(start)
    found = re.match(rb"\xff.{3,40}?(?:Xing|Info)(.{12})", file.read(64), re.DOTALL)
    if not found or not found[1][3] & HAS_BYTES:
        return None
    at = 8 if found[1][3] & HAS_FRAMES else 4
    return start + max(1, int.from_bytes(found[1][at : at + 4]))


class FilePart(io.RawIOBase):
    """These bytes of an open file, as a file."""

    def __init__(self, descriptor: int, part: range) -> None:
        self._descriptor = descriptor
        self._part = part
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, len(self._part))[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        wanted = self._part[self._position : self._position + len(buffer)]
        data = os.pread(self._descriptor, len(wanted), wanted.start)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
