"""python -m benchmarks.driver [catalog] [prepare]: each job's driver at a million rows.

The jobs run as they are, with their real manifests and ledgers. Only the workers, which answer at
once, and the listings of a catalog's two million files are made up.
"""

import hashlib
import io
import multiprocessing
import resource
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, Self
from unittest.mock import patch

from benchmarks.common import run_parts, timed
from jobs.prepare import prepare as prepare_job
from jobs.stretch import stretch
from pipelines.catalog.records import Status
from pipelines.data.corpus import Corpus
from pipelines.prepare.passes.shards import Shard
from pipelines.storage import Entry, LocalPath, StoragePath, storage_path
from pipelines.storage.s3 import S3Path

TRACKS = 1_000_000
BUCKET = "s3://catalog/music"
FMA_TRACKS = 106_574
SEGMENTS_A_TRACK = 10
SEGMENT_BYTES = 775_000


class InstantPool:
    """Stands in for the workers, a few thousand items at a time."""

    answer: Callable[[Any, list[Any]], Any]
    first_batch: float | None = None

    def __init__(self, make_worker: Any, *_: object) -> None:
        self.setting = make_worker.args[0]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def expect(self, core_seconds: float) -> None:
        pass

    def run(self, batches: Iterable[list[Any]]) -> Iterator[Any]:
        items = chain.from_iterable(batches)
        for first in items:
            InstantPool.first_batch = InstantPool.first_batch or time.perf_counter()
            others = [] if isinstance(first, Shard) else islice(items, 255)
            yield InstantPool.answer(self.setting, [first, *others])


def _digest(text: str) -> str:
    return hashlib.md5(text.encode()).hexdigest()


def _track(number: int) -> Entry:
    name = f"Artist {number // 120}/Album {number // 12}/{number % 12:02d} Title {number}.mp3"
    return Entry(name, 7_700_000, f"7700000-{_digest(name)}")


def _stretched(job: Any, groups: list[Any]) -> Any:
    facts = {"output_size": 7_700_000, "source_seconds": 240.0, "output_seconds": 300.0}
    facts |= {"source_digest": _digest(groups[0][0].item.source)[:24]}
    rows = [
        t.row("hybrid", Status.DONE, output_stamp=t.item.stamp, **facts) for t in chain(*groups)
    ]
    return job.ledger.record(rows)


def _run_catalog(source: str, dest: Path, *, is_rerun: bool) -> str:
    walk = LocalPath.walk

    def tracks(*_: object, **__: object) -> Iterator[Entry]:
        return map(_track, range(TRACKS))

    def outputs(folder: LocalPath, *, hidden: bool = False, state: bool = False) -> Iterator[Entry]:
        if folder.path != dest or not is_rerun:
            return walk(folder, hidden=hidden, state=state)
        prefix = "" if source == BUCKET else "catalog/music/"
        return (Entry(prefix + name, size, stamp) for name, size, stamp, _ in tracks())

    InstantPool.answer = _stretched
    bucket = {"check": lambda _: None, "stat": lambda _: None, "is_folder": lambda _: True}
    with (
        patch.multiple(S3Path, walk=tracks, **bucket),
        patch.object(LocalPath, "walk", outputs),
        patch("pipelines.catalog.run.Pool", InstantPool),
    ):
        return _measure(lambda: stretch(source, str(dest), ["0.8"]))


def catalog(folder: Path) -> None:
    with (folder / "list.csv").open("w") as manifest:
        manifest.write("path,speed\n")
        manifest.writelines(f"{BUCKET}/{_track(number).name},0.8\n" for number in range(TRACKS))
    for name, source in (("manifest", str(folder / "list.csv")), ("prefix", BUCKET)):
        for is_rerun in (False, True):
            result = _in_new_process(
                partial(_run_catalog, is_rerun=is_rerun), source, folder / name
            )
            print(f"{name}{', rerun' if is_rerun else ''}: {result}")


def _write_hole(file: StoragePath, size: int) -> None:
    """A sparse file, which takes no room."""
    Path(file.url).parent.mkdir(parents=True, exist_ok=True)
    with open(file.url, "wb") as opened:
        opened.truncate(size)


def _prepared(encoder: Any, items: list[Any]) -> Any:
    if isinstance(shard := items[0], Shard):
        return _write_hole(encoder.packs.parent.parent / shard.name, shard.size)
    pack = uuid.uuid4().hex
    shape = {"samples": 661_500, "gain": 1.0, "size": SEGMENT_BYTES}
    _write_hole(encoder.packs / pack, SEGMENTS_A_TRACK * SEGMENT_BYTES)

    def segments(name: str) -> Iterator[dict[str, Any]]:
        for number in range(SEGMENTS_A_TRACK):
            where = {"start": number * 661_500, "offset": number * SEGMENT_BYTES}
            yield shape | where | {"digest": _digest(f"{name}{number}")[:24]}

    return encoder.ledger.record([r.row(pack=pack, segments=[*segments(r.name)]) for r in items])


def _run_prepare(source: Path, dest: Path) -> str:
    InstantPool.answer = _prepared
    with patch("pipelines.prepare.run.Pool", InstantPool):
        return _measure(lambda: prepare_job("fma", str(source), str(dest)))


def _open_for_training(corpus: Path) -> str:
    from pipelines.data.snapshots import Split

    seconds = timed(lambda: Split.of(Corpus.open(storage_path(corpus)), "train"))
    return f"{seconds:.1f} s, {_peak_megabytes():,.0f} MB"


def prepare(folder: Path) -> None:
    for number in range(FMA_TRACKS):
        _write_hole(storage_path(folder / "fma") / f"{number // 1000:03d}/{number:06d}.mp3", 0)
    for name in ("all of FMA", "all of FMA, rerun"):
        print(f"{name}: {_in_new_process(_run_prepare, folder / 'fma', folder / 'shards')}")
    print(f"opened for training: {_in_new_process(_open_for_training, folder / 'shards')}")


def _measure(job: Callable[[], None]) -> str:
    with redirect_stdout(io.StringIO()) as summary, redirect_stderr(io.StringIO()):
        started = time.perf_counter()
        seconds = timed(job)
    first = InstantPool.first_batch
    planning = f"planned in {first - started:.0f} s" if first else "nothing to do"
    said = summary.getvalue().split(" into ")[0]
    return f"{planning}, ended after {seconds:.0f} s, {_peak_megabytes():,.0f} MB ({said})"


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def _in_new_process(function: Callable[..., str], *arguments: object) -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


if __name__ == "__main__":
    run_parts(catalog, prepare)
