"""Copies of streams: between file objects, and of an iterator for several readers."""

import errno
import io
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import IO, TypeVar

Item = TypeVar("Item")
PIECE = 1 << 20


def write_all(stream: IO[bytes], data: bytes) -> None:
    """A raw file may take part of a write, which `shutil` overlooks."""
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


def tee(items: Iterable[Item], readers: int) -> list[Iterator[Item]]:
    """`itertools.tee` would keep up to 57 items that all readers are done with."""
    source, queues = iter(items), {reader: deque[Item]() for reader in range(readers)}

    def read(reader: int) -> Iterator[Item]:
        queue = queues[reader]
        try:
            while True:
                for item in itertools.islice(source, 0 if queue else 1):
                    for waiting in queues.values():
                        waiting.append(item)
                    del item
                if not queue:
                    return
                yield queue.popleft()
        finally:
            del queues[reader]

    return [*map(read, range(readers))]
