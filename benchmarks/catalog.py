"""python -m benchmarks.catalog [throughput] [scaling] [million]"""

import hashlib
import multiprocessing
import os
import resource
import tempfile
import uuid
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks.common import (
    CORES,
    best_times,
    copies,
    measured,
    music,
    run_parts,
    timed,
    warm_cluster,
    write_file,
)
from tsmnet.change import Change
from tsmnet.models.loading import load_model
from tsmnet.stretch_file import Wish, stretch_file

SPAWN = multiprocessing.get_context("spawn")
FILES, ROWS = 32, 1_000_000
_model = cache(load_model)


def _bare(out: Path, file: Path) -> None:
    stretch_file(
        _model(None), file, file.name, [Wish(Change(0.8))], Path(tempfile.mkdtemp(dir=out))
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
            1, lambda: stretch(str(source), str(folder / uuid.uuid4().hex), ["0.8"]), pooled
        )
    ledger = pq.read_table(next(folder.glob("*/.tsmnet/ledger.parquet")))
    print(f"the workers were busy for {sum(ledger['work_seconds'].to_pylist()) / CORES:.1f} s each")
    pace = FILES * 30 / ours / CORES
    print(
        f"{FILES} MP3s: {ours:.1f} s ({pace:.1f}x real time a core),"
        f" {bare / ours:.0%} of a bare pool's speed"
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


def _plan(folder: Path, is_rerun: bool) -> str:
    """Real manifest, real ledger; only the storage's listings are made up."""
    from pipelines.catalog import listing, run
    from pipelines.catalog.plan import DONE, make_plan
    from pipelines.storage import Entry, place
    from pipelines.work.ledger import Ledger

    def stamp(name: str) -> str:
        return f"4000000-{hashlib.md5(name.encode()).hexdigest()}"

    listing._look_up = lambda urls: {url: (4_000_000, stamp(url)) for url in urls}
    ledger, made = Ledger(place(folder / "state"), run.LEDGER), []

    def plan() -> None:
        wanted = listing.list_manifest(
            place(folder / "list.csv"), place("s3://catalog/slow"), [], Change(), None
        )
        present = (Entry(w.output, 5_000_000, stamp(w.output)) for w in wanted if is_rerun)
        made.append(make_plan(wanted, ledger.load(), present, "model", False))

    seconds = timed(plan)
    peak, tasks = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6, made[0].tasks
    result = (
        f"{len(tasks):,} to do, {made[0].up_to_date:,} up to date: {seconds:.0f} s, {peak:.0f} MB"
    )
    facts = {"output_size": 5_000_000, "output_seconds": 300.0, "source_seconds": 240.0}
    for start in range(0, len(tasks), 10_000):
        part = tasks[start : start + 10_000]
        ledger.record(
            [t.row("hybrid", DONE, output_stamp=stamp(t.wanted.output), **facts) for t in part]
        )
    if tasks:
        result += f"; compacting its ledger {timed(ledger.compact):.0f} s"
    return result


def million(folder: Path) -> None:
    with (folder / "list.csv").open("w") as manifest:
        manifest.write("path,speed\n")
        for n in range(ROWS):
            manifest.write(
                f"s3://catalog/music/Artist {n // 120}/Album {n // 12}/"
                f"{n % 12:02d} Title {n}.mp3,0.8\n"
            )
    for is_rerun in (False, True):
        with ProcessPoolExecutor(1, SPAWN) as fresh:
            print(fresh.submit(_plan, folder, is_rerun).result())


if __name__ == "__main__":
    run_parts(throughput, scaling, million)
