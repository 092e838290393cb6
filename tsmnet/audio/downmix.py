"""Fewer channels from more: mono that does not cancel, and stereo."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from tsmnet.arrays import Audio, Floats
from tsmnet.audio.read.ffmpeg import speaker_names

CANCELLING = 0.2  # of the power that other signs would give; wide stereo keeps far more
MEMORY = 0.7  # of the blocks before, each a second or two
FADE = 2048  # samples


def as_mono(blocks: Iterable[Audio]) -> Iterator[Audio]:
    """The mean, with any channel that was wired the wrong way round turned back."""
    signs, products = None, np.zeros((1, 1))
    for block in blocks:
        before = signs
        signs = np.ones(len(block), np.float32) if signs is None else signs
        if len(block) > 1:
            products = MEMORY * products + block @ block.T
            main = np.linalg.eigh(products)[1][:, -1]
            best = np.where(main * (main[0] or 1) < 0, -1, 1).astype(np.float32)
            if signs @ products @ signs < CANCELLING * (best @ products @ best):
                signs = best
        mono = (block if signs.min() > 0 else block * signs[:, None]).mean(0, keepdims=True)
        if before is not None and signs is not before:
            old = before @ block[:, :FADE] / len(block)
            mono[0, :FADE] += (old - mono[0, :FADE]) * np.linspace(1, 0, len(old))
        yield mono


def stereo_matrix(layout: str, channels: int) -> Floats:
    """(2, channels), scaled so that it cannot clip. Unnamed channels go left and right in turn."""
    names = speaker_names(layout)
    matrix = np.zeros((2, channels), np.float32)
    for index, name in enumerate(names if len(names) == channels else [""] * channels):
        level = 1 if name in ("FL", "FR") else 0.5**0.5
        if match := re.fullmatch(r"T?[FBSW]?([LRC])C?", name):
            matrix[{"L": [0], "R": [1], "C": [0, 1]}[match[1]], index] = level
        elif not name.startswith("LFE"):
            matrix[index % 2, index] = 1
    return matrix / matrix.sum(1).max()
