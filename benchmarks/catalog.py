"""python -m benchmarks.catalog [throughput] [songs] [utterances] [scaling]"""

import multiprocessing
import os
import subprocess
import tempfile
import uuid
from functools import cache, partial
from multiprocessing.pool import ThreadPool
from pathlib import Path

from benchmarks.common import (
    CORES,
    atempo,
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
from tsmnet.stretch.files.writing import write_outputs
from tsmnet.stretch.spec import StretchSpec

SPAWN = multiprocessing.get_context("spawn")
FILES, UTTERANCES = 32, 2000
ROUNDS = 3
_model = cache(load_model)


def _bare(out: Path, file: Path) -> None:
    write_outputs(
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


def songs(folder: Path) -> None:
    """Beside a pool of `ffmpeg -af atempo`."""
    from jobs.stretch import stretch

    source = copies(write_file(folder / "song.mp3", music(60, 44100, 2), 44100, 3), 3 * CORES)

    with warm_cluster(), ThreadPool(CORES) as pool:
        ours, theirs = best_times(
            2,
            lambda: stretch(str(source), str(folder / uuid.uuid4().hex), ["0.8"]),
            lambda: pool.map(lambda file: atempo(file, folder / file.name), source.iterdir(), 1),
        )
    print(
        f"{3 * CORES} three-minute MP3s: {ours:.1f} s ({3 * 180 / ours:.1f}x real time a core),"
        f" {ours / theirs:.2f}x the time of atempo"
    )


def utterances(folder: Path) -> None:
    """Beside a pool of `sox tempo`. No two files start alike, so all are searched for joins."""
    from jobs.stretch import stretch

    os.environ["OMP_NUM_THREADS"] = "1"
    (source := folder / "utterances").mkdir()
    for number in range(UTTERANCES):
        start = number * 7919 % 160_000
        write_file(source / f"{number}.flac", music(15, 16000, 1)[:, start:][:, :80_000], 16000)

    def ours(workers: int) -> None:
        stretch(str(source), str(folder / uuid.uuid4().hex), ["0.9"], workers=workers)

    def sox(file: Path) -> None:
        subprocess.run(["sox", "-V1", file, folder / file.name, "tempo", "0.9"], check=True)

    with warm_cluster(), ThreadPool(CORES) as pool:
        alone, together, theirs = best_times(
            2, partial(ours, 1), partial(ours, CORES), lambda: pool.map(sox, source.iterdir(), 1)
        )
    each = 1000 * CORES * together / UTTERANCES
    print(
        f"{UTTERANCES:,} FLACs of 5 s: {each:.0f} ms each on a core, {together / theirs:.1f}x the"
        f" time of sox; {CORES} workers are {alone / together:.2f}x one"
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
    run_parts(throughput, songs, utterances, scaling)
