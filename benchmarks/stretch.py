"""python -m benchmarks.stretch [PART...], of the functions below"""

import hashlib
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import (
    CORES,
    best_times,
    music,
    processor_time,
    run_parts,
    signalsmith_stretch,
)
from tsmnet import Stretcher

SPEEDS = (0.5, 0.8, 1.5, 2.0)


def hybrid(_: Path) -> None:
    try:
        import pedalboard
    except ImportError:
        print("hybrid: needs `pip install pedalboard`, for its Rubber Band R3 (GPL; no dependency)")
        return
    stretcher = Stretcher()

    def ours(
        audio: np.ndarray, sample_rate: int, threads: int, speeds: Sequence[float] = SPEEDS
    ) -> object:
        os.environ["OMP_NUM_THREADS"] = str(threads)
        return [stretcher(audio, speed, sample_rate) for speed in speeds]

    def theirs(audio: np.ndarray, sample_rate: int) -> object:
        return [pedalboard.time_stretch(audio, sample_rate, s, high_quality=True) for s in SPEEDS]

    for sample_rate, channels in ((22050, 1), (44100, 2)):
        clip = music(10, sample_rate, channels), sample_rate
        song = np.tile(clip[0], 24), sample_rate
        one, peer = best_times(3, partial(ours, *clip, 1), partial(theirs, *clip))
        alone, together = best_times(2, *(partial(ours, *song, n, [0.8]) for n in (1, CORES)))
        print(
            f"{sample_rate} Hz x {channels}: hybrid {25 * one:.1f} ms/s, R3 {25 * peer:.1f}:"
            f" {peer / one:.2f}x;"
            f" {CORES} threads on four minutes: {alone / together:.2f}x one"
        )
    del os.environ["OMP_NUM_THREADS"]


def signalsmith(_: Path) -> None:
    stretcher = Stretcher()

    def ours(audio: np.ndarray, sample_rate: int) -> object:
        return [stretcher(audio, speed, sample_rate) for speed in SPEEDS]

    def theirs(audio: np.ndarray, sample_rate: int) -> object:
        return [signalsmith_stretch(audio, speed, sample_rate) for speed in SPEEDS]

    os.environ["OMP_NUM_THREADS"] = "1"
    for sample_rate, channels in ((22050, 1), (44100, 2)):
        clip = music(10, sample_rate, channels), sample_rate
        own, peer = best_times(5, partial(ours, *clip), partial(theirs, *clip))
        print(
            f"{sample_rate} Hz x {channels}: hybrid {25 * own:.1f} ms/s,"
            f" Signalsmith {25 * peer:.1f}: {own / peer:.2f}x its cost"
        )
    del os.environ["OMP_NUM_THREADS"]


def paper(_: Path) -> None:
    import torch

    from tsmnet.dsp.timing.time_map import LinearMap
    from tsmnet.models.neuralgram.autoencoder import Autoencoder, NeuralgramConfig
    from tsmnet.models.neuralgram.model import NeuralgramModel
    from tsmnet.stretch.streaming import stretch_array

    network = Autoencoder(NeuralgramConfig())
    audio = music(60, 22050, 1)
    model = NeuralgramModel(network.config, {k: v.numpy() for k, v in network.state_dict().items()})

    @torch.no_grad()
    def plain() -> object:
        neuralgram = network.encoder(torch.from_numpy(audio)[None])[None]
        size = (neuralgram.shape[2], int(neuralgram.shape[3] / 0.8))
        return network.decoder(torch.nn.functional.interpolate(neuralgram, size, mode="bicubic")[0])

    ours, whole = best_times(
        1, lambda: stretch_array(model, audio, LinearMap.constant(0.8), 22050), plain
    )
    print(
        f"the paper's model on 60 s: ours {ours / 0.06:.0f} ms/s,"
        f" whole file {whole / 0.06:.0f}: {whole / ours:.2f}x"
    )


def short_clip(_: Path) -> None:
    stretcher = Stretcher()
    clips = np.split(music(16, 16000, 1), 16, 1)
    speeds = [0.9, 1.1] * 8
    pairs = [*zip(clips, speeds, strict=True)]
    calls, together, peer = best_times(
        10,
        lambda: [stretcher(clip, speed, 16000) for clip, speed in pairs],
        lambda: stretcher.batch(clips, speeds, 16000),
        lambda: [signalsmith_stretch(clip, speed, 16000) for clip, speed in pairs],
        clock=processor_time,
    )
    print(
        f"1 s at 16 kHz: ours {calls / 0.016:.2f} ms, Signalsmith {peer / 0.016:.2f}:"
        f" {calls / peer:.2f}x its cost, and {together / peer:.2f}x through `batch`"
    )


def batch(_: Path) -> None:
    stretcher = Stretcher()

    def ours(clips: list[np.ndarray], sample_rate: int, threads: int) -> object:
        os.environ["OMP_NUM_THREADS"] = str(threads)
        return stretcher.batch(clips, 0.9, sample_rate)

    for count, seconds, sample_rate, channels in (
        (32, 3, 16000, 1),
        (16, 10, 16000, 1),
        (8, 10, 44100, 2),
    ):
        clips = np.split(music(count * seconds, sample_rate, channels), count, 1)
        alone, together = best_times(5, *(partial(ours, clips, sample_rate, n) for n in (1, CORES)))
        print(
            f"{count} clips of {seconds} s, {sample_rate} Hz x {channels}:"
            f" {CORES} cores are {alone / together:.2f}x one"
        )
    del os.environ["OMP_NUM_THREADS"]


def cores(_: Path) -> None:
    """The most that threads can gain on this machine: hashing shares nothing, and takes no lock."""
    pieces = [bytes(50_000_000)] * 8 * CORES

    def hashed(threads: int) -> object:
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(hashlib.sha256, pieces))

    alone, together = best_times(5, partial(hashed, 1), partial(hashed, CORES))
    print(f"hashing: {CORES} threads are {alone / together:.2f}x one")


if __name__ == "__main__":
    run_parts(hybrid, signalsmith, paper, short_clip, batch, cores)
