"""The two ends of a track, and whether one track runs into the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.audio.metadata.chunks import read_chunks
from tsmnet.audio.metadata.markers import marked_loops
from tsmnet.audio.read.decode import AudioReader

SAMPLES = 2048  # of each end, which show what the sound is like there
NEAR = 128  # of those, at the join, which are judged
QUIETEST = 1e-3  # in RMS; a join in less is no click
COPY = 0.01  # of its level, by which another encoding of the same start differs
FLOOR = 0.02  # noise that is allowed for, of the sound's power: lossy tracks never meet exactly
STRIDES = (1, 4)  # samples that are judged as one; the second is for the bass


@dataclass(frozen=True)
class Edge:
    audio: Audio
    sample_rate: int

    @property
    def is_sounding(self) -> bool:
        """Of a head: whether the track starts in the middle of a sound."""
        return self.audio.shape[1] == SAMPLES and _level(self.audio[:, : NEAR // 8]) > QUIETEST

    def may_lead_to(self, head: "Edge") -> bool:
        """Of a head too. Two copies of a loop would fit, and are no album."""
        is_alike = (self.sample_rate, len(self.audio)) == (head.sample_rate, len(head.audio))
        if not is_alike or self.audio.shape != head.audio.shape:
            return is_alike
        return _level(self.audio - head.audio) > COPY * _level(head.audio)


def read_head(opened: Callable[[], BinaryIO], name: str) -> Edge:
    with AudioReader(opened, name) as reader:
        return Edge(next(reader.blocks())[:, :SAMPLES].copy(), reader.info.sample_rate)


def read_tail(path: Path, name: str) -> Edge | None:
    """None for a sampler's sound, which ends in its own loop."""
    with AudioReader(path, name) as reader:
        tail = np.zeros((reader.info.channels, 0), np.float32)
        for block in reader.blocks():
            tail = np.concatenate([tail, block[:, -SAMPLES:]], 1)[:, -SAMPLES:]
    return None if marked_loops(read_chunks(path)) else Edge(tail, reader.info.sample_rate)


def join_evidence(tail: Edge, head: Edge) -> float:
    """The logarithm of how much likelier these samples are as one sound than as two.

    Noise gives about 0 either way, and a cut in noise is no click.
    """
    if tail.audio.shape != head.audio.shape or _level(tail.audio[:, -NEAR // 8 :]) < QUIETEST:
        return -math.inf
    loudest = np.argmax(np.square(tail.audio).sum(1) + np.square(head.audio).sum(1))
    ends = np.array([tail.audio[loudest], head.audio[loudest]], np.float64)
    return max(_evidence(*ends.reshape(2, -1, stride).mean(2)) for stride in STRIDES)


def _level(audio: Audio) -> float:
    return float(np.sqrt(np.square(audio).mean(1).max()))


def _evidence(tail: np.ndarray, head: np.ndarray) -> float:
    """Takes both for Gaussian noise of the spectrum that they have."""
    spectra = np.fft.rfft(np.array([tail, head]) * np.hanning(len(tail)), 2 * len(tail))
    likeness = np.fft.irfft(np.square(np.abs(spectra)).sum(0))
    before, after, silence = tail[-NEAR:], head[:NEAR], np.zeros(NEAR)
    cases = np.block([[before, after], [after, silence], [silence, after], [before, silence]])
    if not (likeness[0] and cases.any()):
        return -math.inf
    # Rows that are added to a covariance come out of its Cholesky factor as prediction errors.
    places, size = np.arange(2 * NEAR), 2 * NEAR
    matrix = np.eye(size + len(cases)) * 1e14
    matrix[:size, :size] = likeness[abs(places[:, None] - places)] / likeness[0]
    matrix[places, places] += FLOOR
    matrix[size:, :size] = cases / cases.std()
    factor = np.linalg.cholesky(matrix)
    errors = np.square(factor[size:, :size])
    joined, _, from_silence, to_silence = errors.sum(1)
    of_tail, of_head = errors[:2, :NEAR].sum(1)
    # Loops and single hits are cut where they cross zero, and so meet each other smoothly too.
    if joined >= min(of_tail + from_silence, to_silence + of_head):
        return -math.inf
    spreads = np.log(np.diag(factor))
    gain = spreads[:NEAR].sum() - spreads[NEAR:size].sum()
    return float(NEAR * np.log((of_tail + of_head) / joined) + gain)
