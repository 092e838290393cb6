"""The two ends of a track, and whether one track runs into the next."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from tsmnet.arrays import Audio, Floats

SAMPLES = 128
ORDER = 16  # of the predictor
QUIETEST = 1e-3  # in RMS; a join in less is no click
SURPRISE = 4  # times the predictor's usual error, at most


@dataclass
class Edges:
    """Of the first channel."""

    head: Floats = field(default_factory=lambda: np.zeros(0, np.float32))
    tail: Floats = field(default_factory=lambda: np.zeros(0, np.float32))

    def watching(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        for block in blocks:
            self.head = np.concatenate([self.head, block[0, : SAMPLES - len(self.head)]])
            self.tail = np.concatenate([self.tail, block[0, -SAMPLES:]])[-SAMPLES:]
            yield block

    def runs_into(self, following: "Edges") -> bool:
        """Whether the samples at the join are as predictable as those around it."""
        if min(len(self.tail), len(following.head)) < SAMPLES or self.tail.std() < QUIETEST:
            return False
        both = np.concatenate([self.tail, following.head]).astype(np.float64)
        windows = np.lib.stride_tricks.sliding_window_view(both, ORDER + 1)
        at_join = np.zeros(len(windows), bool)
        at_join[SAMPLES - ORDER : SAMPLES] = True
        weights = np.linalg.lstsq(windows[~at_join, :-1], windows[~at_join, -1])[0]
        errors = np.abs(windows[:, :-1] @ weights - windows[:, -1])
        limit = SURPRISE * float(np.sqrt(np.mean(errors[~at_join] ** 2))) + 1e-6
        # In noise, a cut is no more surprising than any other sample.
        return bool(errors[at_join].max() < limit < self.tail.std() / 2)
