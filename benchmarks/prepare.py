"""python -m benchmarks.prepare [throughput] [bzip2] [scaling] [growth] [long_file]"""

import io
import multiprocessing
import uuid
import zipfile
from functools import partial
from pathlib import Path
from unittest.mock import patch

import av
import numpy as np
import soundfile
import soxr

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

HOURS = 4


def _flac(audio: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    soundfile.write(buffer, audio, 22050, "PCM_16", format="FLAC")
    return buffer.getvalue()


def _bare(file: Path) -> int:
    """Decode, resample and encode; nothing is checked or stored."""
    with av.open(file) as container:
        audio = np.concatenate([frame.to_ndarray() for frame in container.decode(audio=0)], 1)
    return len(_flac(soxr.resample(audio.mean(0), 44100, 22050)))


def _usual(out: Path, files: list[Path]) -> None:
    import librosa
    import webdataset

    with webdataset.TarWriter(str(out / f"{uuid.uuid4().hex}.tar")) as shard:
        for file in files:
            audio, _ = librosa.load(file, sr=22050)
            shard.write({"__key__": file.stem, "flac": _flac(audio), "json": {"source": file.name}})


def throughput(folder: Path) -> None:
    from pipelines.prepare.request import Request
    from pipelines.prepare.run import prepare
    from pipelines.prepare.source.layouts import Layout
    from pipelines.storage import storage_path

    source = copies(write_file(folder / "clip.mp3", music(30, 44100, 2), 44100), HOURS * 120)
    files = sorted(source.iterdir())
    spawn = multiprocessing.get_context("spawn")

    def pooled(function: object, items: list) -> None:
        with spawn.Pool(CORES) as pool:
            pool.map(function, items)

    with warm_cluster():
        ours, bare, usual = best_times(
            1,
            lambda: prepare(
                Request(
                    Layout("folder"), storage_path(source), storage_path(folder / uuid.uuid4().hex)
                )
            ),
            lambda: pooled(_bare, files),
            lambda: pooled(partial(_usual, folder), [files[n::CORES] for n in range(CORES)]),
        )
    print(
        f"{HOURS} h of MP3: ours {ours:.1f} s ({HOURS * 3600 / ours / CORES:.0f}x real time a core)"
    )
    print(
        f"  {bare / ours:.0%} of a bare pool's speed, {usual / ours:.0%} of librosa and TarWriter's"
    )


def bzip2(folder: Path) -> None:
    """FMA's archives are compressed this way."""
    from jobs.prepare import prepare

    clip = write_file(folder / "clip.mp3", music(30, 44100, 2), 44100)
    with zipfile.ZipFile(folder / "clips.zip", "w", zipfile.ZIP_BZIP2) as archive:
        for number in range(HOURS * 120):
            archive.write(clip, f"{number}.mp3")
    runs = [
        lambda source=source: prepare("folder", str(source), str(folder / uuid.uuid4().hex))
        for source in (folder / "clips.zip", copies(clip, HOURS * 120))
    ]
    with warm_cluster():
        packed, plain = best_times(1, *runs)
    pace = HOURS * 3600 / packed / CORES
    print(
        f"from a bzip2 zip: {pace:.0f}x real time a core, {plain / packed:.0%} of a folder's speed"
    )


def scaling(folder: Path) -> None:
    file = write_file(folder / "short.flac", music(1, 48000, 1), 48000)
    with warm_cluster() as address:
        for count in (2_000, 20_000):
            words = ("prepare", "folder", copies(file, count), folder / f"out-{count}")
            seconds, driver, worker = measured(*words, address=address)
            print(
                f"{count:,} files: {1000 * seconds / count:.2f} ms each,"
                f" driver {driver:.0f} MB, worker {worker:.0f} MB"
            )


def growth(folder: Path) -> None:
    """Counts what is written to DEST, also the files that the job deletes again."""
    from jobs.prepare import prepare
    from pipelines.storage import LocalPath

    source = folder / "growing"
    corpus = LocalPath(str(folder / "grown"))
    audio = music(12, 22050, 1)[0]
    clear = LocalPath.clear
    passing = []

    def add(first: int, stop: int) -> None:
        for number in range(first, stop):
            (source / f"{number // 100:03d}").mkdir(parents=True, exist_ok=True)
            clip = audio[10 * number :][:22050]
            soundfile.write(source / f"{number // 100:03d}/{number:05d}.wav", clip, 22050)

    def counting_clear(path: LocalPath) -> None:
        passing.extend(path.walk(hidden=True))
        clear(path)

    with warm_cluster():
        add(0, 20_000)
        prepare("folder", str(source), corpus.url)
        before = set(corpus.walk(hidden=True))
        add(20_000, 20_200)
        with patch.object(LocalPath, "clear", counting_clear):
            seconds = timed(lambda: prepare("folder", str(source), corpus.url))
    written = sum(entry.size for entry in [*passing, *set(corpus.walk(hidden=True)) - before])
    whole = sum(entry.size for entry in before)
    print(f"1% more: {written / whole:.1%} of {whole / 1e6:,.0f} MB written, in {seconds:.1f} s")


def long_file(folder: Path) -> None:
    source = copies(write_file(folder / "long.wav", music(60, 44100, 2), 44100, 120), 1)
    with warm_cluster() as address:
        worker = measured("prepare", "folder", source, folder / "long", address=address)[2]
    print(f"a two-hour stereo file: worker {worker:.0f} MB")


if __name__ == "__main__":
    run_parts(throughput, bzip2, scaling, growth, long_file)
