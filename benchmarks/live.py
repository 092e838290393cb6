"""python -m benchmarks.live [calls] [hour]"""

import resource
import time
from pathlib import Path

import numpy as np

from benchmarks.common import best_times, music, run_parts, signalsmith_stretch
from tsmnet import LiveStretcher

RATE, BLOCK = 44100, 512


def calls(_: Path) -> None:
    song = music(30, RATE, 2)
    blocks = np.split(song, range(BLOCK, song.shape[1], BLOCK), 1)
    speeds = 2 ** np.sin(np.linspace(0, 6 * np.pi, len(blocks)))
    live = LiveStretcher(RATE, 2)
    times = np.zeros(len(blocks))

    def ours() -> None:
        for index, block in enumerate(blocks):
            start = time.perf_counter()
            live.speed = speeds[index]
            live.process(block)
            times[index] = time.perf_counter() - start
        live.flush()

    def theirs() -> None:
        """In one call, to the same length: its Python binding starts afresh with each."""
        signalsmith_stretch(song, 1 / np.mean(1 / speeds), RATE)

    own, peer = best_times(5, ours, theirs)
    slow = np.percentile(times, 99)
    print(
        f"blocks of {BLOCK}: ours {own / 0.03:.1f} ms/s, Signalsmith {peer / 0.03:.1f}:"
        f" {own / peer:.2f}x; the 99th percentile call takes {1000 * slow:.2f} ms,"
        f" {slow * RATE / BLOCK:.0%} of its block"
    )


def hour(_: Path) -> None:
    random, song = np.random.default_rng(0), music(10, RATE, 2)
    live = LiveStretcher(RATE, 2)
    changes = np.ones((20_000, 2))  # the places in the source and in the output
    changes[0] = taken = given = 0
    peaks = []
    for index in range(1, len(changes)):
        live.speed, live.pitch = 2 ** random.uniform(-1, 1), random.uniform(-5, 5)
        start, size = random.integers(9 * RATE), random.integers(1, 3600 * RATE // 10_000)
        given += live.process(song[:, start : start + size]).shape[1]
        taken += size
        changes[index] = taken, changes[index - 1, 1] + size / live.speed
        peaks += [resource.getrusage(resource.RUSAGE_SELF).ru_maxrss] if index % 1999 == 0 else []
    error = live.position - np.interp(given, changes[:, 1], changes[:, 0])
    print(
        f"{taken / RATE / 60:.0f} minutes: position off by {abs(error):.1g} samples;"
        f" peak memory after each tenth: {' '.join(f'{peak / 1024:.1f}' for peak in peaks)} MB"
    )


if __name__ == "__main__":
    run_parts(calls, hour)
