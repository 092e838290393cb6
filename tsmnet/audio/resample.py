"""Sample-rate conversion of a stream."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

from tsmnet.arrays import Audio

FILTER_SAMPLES = 2048  # more than soxr's filter reaches


def resample_blocks(
    blocks: Iterable[Audio], sample_rate: float, new_sample_rate: float
) -> Iterator[Audio]:
    """The stream at `new_sample_rate`, with the filter's delay removed."""
    if sample_rate == new_sample_rate:
        yield from blocks
        return
    stream = None
    channels = 0
    for block in blocks:
        channels = len(block)
        stream = stream or soxr.ResampleStream(
            sample_rate, new_sample_rate, channels, "float32", "HQ"
        )
        yield stream.resample_chunk(np.ascontiguousarray(block.T)).T
    if stream:
        yield stream.resample_chunk(np.zeros((0, channels), np.float32), last=True).T


def resample_loop(audio: Audio, sample_rate: int, new_sample_rate: int) -> Audio:
    """As it plays round, and to a whole number of samples, so that it still joins."""
    if sample_rate == new_sample_rate:
        return audio
    samples = audio.shape[1]
    length = max(1, round(samples * new_sample_rate / sample_rate))
    turns = -(-FILTER_SAMPLES // samples)
    tiled = np.tile(audio, 2 * turns + 1)
    resampled = np.concatenate(list(resample_blocks([tiled], samples, length)), 1)
    return resampled[:, turns * length : (turns + 1) * length]
