"""python -m benchmarks.catalog [throughput] [release] [scaling]"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import uuid
from functools import cache, partial
from pathlib import Path

from benchmarks.common import (
    CORES,
    best_times,
    copies,
    measured,
    music,
    run_parts,
    warm_cluster,
    write_file,
)
from tsmnet.models.loading import load_model
from tsmnet.stretch.files.outputs import OutputSpec
from tsmnet.stretch.files.sound import write_sounds
from tsmnet.stretch.spec import StretchSpec

SPAWN = multiprocessing.get_context("spawn")
FILES = 32
ROUNDS = 3
RELEASE = "1b5d7db"
# Run by either release's code. The first catalog compiles, and starts the workers' processes.
TIMED_CATALOG = """
import sys, tempfile
from benchmarks.common import timed, warm_cluster
from jobs.stretch import stretch
with warm_cluster(), tempfile.TemporaryDirectory() as out:
    for number, source in enumerate(sys.argv[1:]):
        print(timed(lambda: stretch(source, f"{out}/{number}", ["0.8"])))
"""
_model = cache(load_model)


def _bare(out: Path, file: Path) -> None:
    write_sounds(
        _model(None),
        file,
        file.name,
        [OutputSpec(StretchSpec(0.8))],
        Path(tempfile.mkdtemp(dir=out)),
    )


def throughput(folder: Path) -> None:
    from jobs.stretch import stretch

    os.environ["OMP_NUM_THREADS"] = "1"
    source = copies(write_file(folder / "clip.mp3", music(30, 44100, 2), 44100), FILES)

    def pooled() -> None:
        with SPAWN.Pool(CORES) as pool:
            pool.map(partial(_bare, folder), list(source.iterdir()), 1)

    with warm_cluster():
        ours, bare = best_times(
            ROUNDS, lambda: stretch(str(source), str(folder / uuid.uuid4().hex), ["0.8"]), pooled
        )
    pace = FILES * 30 / ours / CORES
    print(
        f"{FILES} MP3s: {ours:.1f} s ({pace:.1f}x real time a core),"
        f" {bare / ours:.0%} of a bare pool's speed"
    )


def release(folder: Path) -> None:
    """Beside an earlier release, which needs the clone's history."""
    (old := folder / RELEASE).mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE])
    subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
    short = copies(write_file(folder / "short.mp3", music(1, 44100, 2), 44100), CORES)
    songs = copies(write_file(folder / "song.mp3", music(60, 44100, 2), 44100, 3), 3 * CORES)

    def seconds(code: Path) -> float:
        environment = os.environ | {"PYTHONPATH": str(code)}
        words = [sys.executable, "-c", TIMED_CATALOG, short, songs]
        return float(subprocess.check_output(words, cwd=code, env=environment).split()[-1])

    rounds = [[seconds(code) for code in (Path.cwd(), old)] for _ in range(2)]
    ours, theirs = map(min, zip(*rounds, strict=True))
    print(
        f"{3 * CORES} three-minute MP3s: {ours:.1f} s ({3 * 180 / ours:.1f}x real time a core),"
        f" {RELEASE} {theirs:.1f} s: {theirs / ours:.2f}x as fast"
    )


def scaling(folder: Path) -> None:
    """With the cheapest model and tiny files, so that any cost of the job itself shows."""
    file = write_file(folder / "short.wav", music(0.25, 8000, 1), 8000)
    with warm_cluster() as address:
        for count in (1_000, 10_000):
            words = (
                "stretch",
                copies(file, count),
                folder / f"out-{count}",
                "--speed",
                2,
                "--model",
                "wsola",
            )
            seconds, driver, _ = measured(*words, address=address)
            print(f"{count:,} files: {1000 * seconds / count:.2f} ms each, driver {driver:.0f} MB")


if __name__ == "__main__":
    run_parts(throughput, release, scaling)
