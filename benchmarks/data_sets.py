"""python -m benchmarks.data_sets [throughput] [memory]"""

import io
import json
import multiprocessing
import os
import uuid
from functools import cache, partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import soundfile

from benchmarks.common import CORES, best_times, measured, music, run_parts, warm_cluster
from pipelines.data.archives import tar_samples, tar_writer
from pipelines.storage import storage_path
from tsmnet import Stretcher

RATE, SECONDS, SPEEDS = 16000, 5, (0.9, 1.1)
LABELS = {"text": "a few words", "words": [{"start": n / 2, "end": n / 2 + 0.4} for n in range(9)]}
_stretcher = cache(Stretcher)


def _flac(audio: object) -> bytes:
    soundfile.write(file := io.BytesIO(), audio, RATE, format="FLAC")
    return file.getvalue()


def data_set(folder: Path, form: str, shards: int, rows: int) -> Path:
    (root := folder / uuid.uuid4().hex).mkdir()
    flac = _flac(music(SECONDS, RATE, 1)[0])
    names = [[f"{shard}-{row}.flac" for row in range(rows)] for shard in range(shards)]
    for shard, some in enumerate(names):
        if form == "tars":
            with tar_writer(root / f"{shard}.tar", ".tar") as add:
                for name in some:
                    add(name, flac)
                    add(name.replace("flac", "json"), json.dumps(LABELS).encode())
        elif form == "Parquet":
            table = [{"audio": {"bytes": flac, "path": name}, **LABELS} for name in some]
            file = root / f"{shard}.parquet"
            pq.write_table(pa.Table.from_pylist(table), file, 100, use_dictionary=False)
        else:
            with (root / "metadata.jsonl").open("a") as listing:
                for name in some:
                    (root / name).write_bytes(flac)
                    print(json.dumps({"file_name": name, **LABELS}), file=listing)
    return root


def _bare(out: Path, shard: Path) -> None:
    """Decodes, stretches and encodes in memory, with no labels, limiter, dither or ledger."""
    with tar_writer(out / shard.name, ".tar") as add:
        for key, members in tar_samples(storage_path(shard)):
            audio = soundfile.read(io.BytesIO(members["flac"]), dtype="float32")[0]
            for speed in SPEEDS:
                add(f"{key}-{speed}.flac", _flac(_stretcher()(audio, speed, RATE)))


def throughput(folder: Path) -> None:
    from jobs.stretch import stretch

    os.environ["OMP_NUM_THREADS"] = "1"
    sources = {form: data_set(folder, form, CORES, 300) for form in ("tars", "Parquet", "a folder")}

    def ours(source: Path) -> None:
        stretch(str(source), str(folder / uuid.uuid4().hex), [*map(str, SPEEDS)], labels=True)

    def pooled() -> None:
        with multiprocessing.get_context("spawn").Pool(CORES) as pool:
            pool.map(partial(_bare, folder), list(sources["tars"].iterdir()), 1)

    with warm_cluster():
        bare, *times = best_times(2, pooled, *(partial(ours, one) for one in sources.values()))
    for form, seconds in zip(sources, times, strict=True):
        pace = 300 * SECONDS * len(SPEEDS) / seconds
        print(f"{form}: {pace:.0f}x real time a core, {bare / seconds:.0%} of a bare pool's speed")


def memory(folder: Path) -> None:
    """At speed 1, where the rows come fastest."""
    for form in ("tars", "Parquet", "a folder"):
        words = ("--labels", "--speed", 1, "--executor", "threads")
        sources = (data_set(folder, form, 1, rows) for rows in (400, 4000))
        few, many = (measured("stretch", one, f"{one}-out", *words)[1] for one in sources)
        print(f"{form}: {few:.0f} MB for 400 rows, {many:.0f} MB for 4,000")


if __name__ == "__main__":
    run_parts(throughput, memory)
