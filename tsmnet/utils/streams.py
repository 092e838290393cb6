"""Copies between file objects. A raw one may take part of a write, which `shutil` overlooks."""

import errno
import io
from typing import IO

PIECE = 1 << 20


def write_all(stream: IO[bytes], data: bytes) -> None:
    taken = stream.write(data)
    # Many objects that only imitate a file return no count.
    while isinstance(stream, io.RawIOBase) or isinstance(taken, int):
        if taken == len(data):
            return
        if not taken:
            raise BlockingIOError(errno.EAGAIN, "the output takes no more; give one that blocks")
        taken = stream.write(data := data[taken:])


def copy_stream(source: IO[bytes], target: IO[bytes]) -> None:
    while (data := source.read(PIECE)) != b"":
        if data is None:
            raise BlockingIOError(errno.EAGAIN, "the source is not ready; give one that blocks")
        write_all(target, data)
