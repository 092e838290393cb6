"""Whether a file still holds what was recorded, when its size and time cannot tell."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple, TypeVar

from tsmnet.paths.base import RefusedError, StoragePath

Item = TypeVar("Item")
Result = TypeVar("Result")
SAMPLES = 6
SAMPLE_BYTES = 1 << 14
READ_WHOLE = 4 * SAMPLES * SAMPLE_BYTES  # a file up to this size
PARALLEL_READS, QUEUED_READS = 16, 1024


class Recorded(NamedTuple):
    file: StoragePath
    size: int
    digest: str  # the sampled one


def sampled_digest(file: StoragePath, size: int) -> str | None:
    """Of a few pieces, so that checking a million files does not mean reading them all."""
    digest = hashlib.blake2b(str(size).encode(), digest_size=12)
    with suppress(FileNotFoundError, RefusedError):
        if size <= READ_WHOLE:
            digest.update(file.read())
        for number in range(SAMPLES * (size > READ_WHOLE)):
            start = (size - SAMPLE_BYTES) * number // (SAMPLES - 1)  # from end to end
            digest.update(file.read(start, start + SAMPLE_BYTES))
        return digest.hexdigest()
    return None


def whole_digest(file: StoragePath) -> str | None:
    with suppress(FileNotFoundError, RefusedError), file.open() as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()[:24]  # type: ignore[call-overload]
    return None


def replaced(files: Sequence[Recorded]) -> set[StoragePath]:
    """Those that hold something else now, or may."""
    alike, found = defaultdict(list), set()
    for one, digest in zip(files, side_by_side(_sampled, files), strict=True):
        if digest != one.digest:
            found.add(one.file)
        elif one.size > READ_WHOLE:
            alike[digest].append(one.file)
    # Stems that are silent wherever they are sampled could have swapped names unseen.
    for group in alike.values():
        if len(group) > 1 and len(set(side_by_side(whole_digest, group))) > 1:
            found.update(group)
    return found


def side_by_side(read: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    with ThreadPoolExecutor(PARALLEL_READS) as threads:
        for start in range(0, len(items), QUEUED_READS):
            yield from threads.map(read, items[start : start + QUEUED_READS])


def _sampled(one: Recorded) -> str | None:
    return sampled_digest(one.file, one.size)
