"""Pins the sound of the built-in models. A change that is meant needs new renders.

`python -m tests.tsmnet.models.test_reference_renders` writes the renders that are missing.
"""

import numpy as np
import pytest
import soundfile

from tests.support.audio import FIXTURES, decibels
from tsmnet import LiveStretcher, Stretcher, TimeMap
from tsmnet.models.loading import built_in_models

FOLDER = FIXTURES / "renders"
RATE = 44100
SLOW_THEN_FAST = TimeMap.from_seconds([(0.4, 0.65), (1.0, 1.0)])
NAMES = [*built_in_models(), "live-stream"]
# Storing them in 16 bits costs -77 dB, and a processor without AVX up to -65.
MOST_DIFFERENCE_DB = -60


def scene():
    """A wide chord, a voice left of the centre, and hits, in a room with a little hiss."""
    random, time = np.random.default_rng(0), np.arange(RATE) / RATE
    audio = random.normal(0, 0.002, (2, RATE))
    for hertz in (82.4, 196, 246.9, 329.6, 987.8):
        audio += random.uniform(0.01, 0.06, (2, 1)) * np.sin(
            2 * np.pi * hertz * time + random.uniform(0, 2, (2, 1))
        )
    phase = 2 * np.pi * np.cumsum(150 + 40 * time + 4 * np.sin(35 * time)) / RATE
    voice = sum(np.cos(k * phase) / (4 + (k - 4) ** 2) for k in range(1, 30))
    audio += [[0.15], [0.08]] * voice * np.sin(np.pi * time) ** 2
    for start in (0.13, 0.31, 0.56, 0.82):
        ring = np.exp(-np.abs(time - start) * 60) * (time >= start)
        audio += random.uniform(0.03, 0.12, (2, 1)) * ring * random.normal(size=RATE)
    return audio


def render(name):
    source = read("source")
    if not name.endswith("-stream"):
        return Stretcher(name)(source, SLOW_THEN_FAST, RATE)
    live = LiveStretcher(RATE, 2, speed=0.7, model=name.removesuffix("-stream"))
    first = live.process(source[:, : RATE // 2])
    live.speed, live.pitch = 1.4, 2
    return np.concatenate([first, live.process(source[:, RATE // 2 :]), live.flush()], 1)


def read(name):
    return np.ascontiguousarray(soundfile.read(FOLDER / f"{name}.flac", dtype="float32")[0].T)


@pytest.mark.parametrize("name", NAMES)
def test_a_built_in_model_sounds_as_it_did(name):
    expected = read(name)
    assert decibels(render(name) - expected, expected) < MOST_DIFFERENCE_DB


if __name__ == "__main__":
    for name in ("source", *NAMES):
        if not (file := FOLDER / f"{name}.flac").exists():
            soundfile.write(file, (scene() if name == "source" else render(name)).T, RATE, "PCM_16")
