"""Stereo from more channels than a format can hold."""

import re

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.audio.read.frames import speaker_names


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
