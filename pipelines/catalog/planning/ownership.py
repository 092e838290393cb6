"""Whether an output was made from this source, which may have moved, or from another."""

import hashlib
import os
from contextlib import suppress

from pipelines.storage import LocalPath, StoragePath, is_local, path_at
from tsmnet.paths.base import RefusedError

SAMPLES = 6
SAMPLE_BYTES = 1 << 14


def sampled_digest(file: StoragePath, size: int) -> str:
    """Of a few pieces, so that checking a million moved files does not mean reading them all."""
    digest = hashlib.blake2b(str(size).encode(), digest_size=12)
    if size <= 4 * SAMPLES * SAMPLE_BYTES:
        digest.update(file.read())
        return digest.hexdigest()
    for number in range(SAMPLES):
        start = (size - SAMPLE_BYTES) * number // (SAMPLES - 1)  # from end to end
        digest.update(file.read(start, start + SAMPLE_BYTES))
    return digest.hexdigest()


def is_same_recording(
    source: str, size: int, earlier: str, *, digest: str | None, has_same_stamp: bool
) -> bool:
    """`earlier` is the path that the ledger has; version 1 recorded no `digest` with it."""
    if has_same_stamp and not is_local(source):
        return True  # an ETag is of the content, which a size and a time are not
    with suppress(FileNotFoundError, RefusedError):
        if digest is None and is_local(earlier) and os.path.isfile(earlier):
            digest = sampled_digest(LocalPath(earlier), os.path.getsize(earlier))
        if digest is None:
            return has_same_stamp
        return sampled_digest(path_at(source), size) == digest
    return False
