"""Real drum loops, basses, guitars and drones, from Debian's `sonic-pi-samples`.

No shipped model trained on them.
"""

from pathlib import Path

import pytest

from tests.support.audio import read_audio

FOLDER = Path("/usr/share/sonic-pi/samples")
NAMES = ("amen_full", "breakbeat", "compus", "perc1", "perc2", "safari", "tabla")


def sample(name):
    """With its sample rate."""
    if not FOLDER.is_dir():
        pytest.skip("needs sonic-pi-samples")
    return read_audio(FOLDER / f"{name}.flac")


def drum_loops():
    """Four seconds of each at most, with its sample rate."""
    loops = (sample(f"loop_{name}") for name in NAMES)
    return [(audio[:, : 4 * rate], rate) for audio, rate in loops]
