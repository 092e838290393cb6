"""What the benchmarks share: test material, timing, and peak memory."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import psutil
import soxr

from pipelines.data.demo import SAMPLE_RATE, tune
from tsmnet.arrays import Audio
from tsmnet.audio.write.encode import open_writer
from tsmnet.audio.write.formats import Encoding

CORES = len(os.sched_getaffinity(0))
COMMAND = [sys.executable, "-m", "jobs.cli"]


@cache
def music(seconds: float, sample_rate: int, channels: int) -> Audio:
    """The demo's tunes with a little hiss, which gives codecs a full spectrum to work on."""
    random = np.random.default_rng(0)
    mono = soxr.resample(
        np.concatenate([tune(random, drums=True, voice=True) for _ in range(2)]),
        SAMPLE_RATE,
        sample_rate,
    )
    audio = np.stack(
        [np.roll(np.resize(mono, round(seconds * sample_rate)), 40 * c) for c in range(channels)]
    )
    return (0.8 * audio + random.normal(0, 0.003, audio.shape)).astype(np.float32)


def write_file(path: Path, audio: Audio, sample_rate: int, repeats: int = 1) -> Path:
    """256 kb/s MP3, or 16-bit FLAC or WAV."""
    kind = path.suffix[1:]
    depth = (None, 256_000) if kind == "mp3" else (16, None)
    encoding = Encoding(kind, "pcm" if kind == "wav" else kind, sample_rate, len(audio), *depth)
    with open_writer(path, encoding, repeats * audio.shape[1] / sample_rate) as writer:
        for _ in range(repeats):
            writer.write(audio)
    return path


def signalsmith_stretch(audio: Audio, speed: float, sample_rate: int) -> object:
    try:
        import python_stretch
    except ImportError:
        raise SystemExit("Signalsmith Stretch needs `pip install python-stretch`") from None
    peer = python_stretch.Signalsmith.Stretch()
    peer.preset(len(audio), sample_rate)
    peer.timeFactor = speed
    return peer.process(audio.copy())


def copies(file: Path, count: int) -> Path:
    """A folder of hard links."""
    folder = Path(tempfile.mkdtemp(dir=file.parent))
    for number in range(count):
        (folder / f"{number:06d}{file.suffix}").hardlink_to(file)
    return folder


def processor_time() -> float:
    """Of this process, and of its children that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    started = clock()
    work()
    return clock() - started


def best_times(
    rounds: int, *works: Callable[[], object], clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """They take turns, so that a change in the machine's pace meets them all."""
    return list(np.min([[timed(work, clock) for work in works] for _ in range(rounds)], 0))


def atempo(source: Path, output: Path) -> None:
    """At speed 0.8, and for an MP3 at 256 kb/s."""
    words = ["-i", source, "-af", "atempo=0.8", "-b:a", "256k", "-y", output]
    subprocess.run(["ffmpeg", "-v", "error", "-threads", "1", *words], check=True)


@contextmanager
def workplace() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="tsmnet-benchmark-") as folder:
        os.environ["TSMNET_HOME"] = f"{folder}/home"
        yield Path(folder)


@contextmanager
def warm_cluster() -> Iterator[str]:
    """Ray and the MLflow store, already started. Yields Ray's address."""
    import ray

    from pipelines.runtime.cluster import ray_session
    from pipelines.tracking import runs

    with ray_session():
        runs.client()
        address = ray.get_runtime_context().gcs_address
        with patch.dict(os.environ, RAY_ADDRESS=address):  # or a small job would take threads
            yield address


def measured(*words: object, address: str = "") -> tuple[float, float, float]:
    """Runs the command: its seconds, its peak MB, and the largest peak MB among Ray's workers."""
    started = time.perf_counter()
    own = 0.0
    workers = 0.0
    environment = os.environ | {"RAY_ADDRESS": address}
    job = subprocess.Popen([*COMMAND, *map(str, words)], env=environment, stdout=subprocess.DEVNULL)
    while job.poll() is None:
        own = max(own, _peak_megabytes(job.pid))
        for child in psutil.Process().children(recursive=True) if address else ():
            with suppress(psutil.Error):
                if child.name().startswith("ray::PoolHost"):
                    workers = max(workers, _peak_megabytes(child.pid))
        time.sleep(0.25)
    if job.returncode:
        raise SystemExit(f"{words} failed")
    return time.perf_counter() - started, own, workers


def _peak_megabytes(pid: int) -> float:
    with suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) * 1024 / 1e6
    return 0.0


def run_parts(*parts: Callable[[Path], None]) -> None:
    """Those that the command line names, or all."""
    with workplace() as folder:
        for part in parts:
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part(folder)
