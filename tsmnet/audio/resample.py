"""Sample-rate conversion of a stream."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

from tsmnet.arrays import Audio


def resample_blocks(blocks: Iterable[Audio], rate: float, new_rate: float) -> Iterator[Audio]:
    """The stream at `new_rate`, with the filter's delay removed."""
    if rate == new_rate:
        yield from blocks
        return
    stream, channels = None, 0
    for block in blocks:
        channels = len(block)
        stream = stream or soxr.ResampleStream(rate, new_rate, channels, "float32", "HQ")
        yield stream.resample_chunk(np.ascontiguousarray(block.T)).T
    if stream:
        yield stream.resample_chunk(np.zeros((0, channels), np.float32), last=True).T
