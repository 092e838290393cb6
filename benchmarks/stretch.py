"""python -m benchmarks.stretch [hybrid] [paper] [start_up] [long_file]"""

import os
import subprocess
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import COMMAND, CORES, best_times, measured, music, run_parts, write_file
from tsmnet import Stretcher

SPEEDS = (0.5, 0.8, 1.5, 2.0)


def hybrid(_: Path) -> None:
    try:
        import pedalboard
    except ImportError:
        print("hybrid: needs `pip install pedalboard`, for its Rubber Band R3 (GPL; no dependency)")
        return
    stretcher = Stretcher()

    def ours(audio: np.ndarray, rate: int, threads: int) -> object:
        os.environ["OMP_NUM_THREADS"] = str(threads)
        return [stretcher(audio, speed, rate) for speed in SPEEDS]

    for rate, channels in ((22050, 1), (44100, 2)):
        clip, song = music(10, rate, channels), music(40, rate, channels)
        one, peer = best_times(
            3,
            lambda clip=clip, rate=rate: ours(clip, rate, 1),
            lambda c=clip, r=rate: [
                pedalboard.time_stretch(c, r, s, high_quality=True) for s in SPEEDS
            ],
        )
        alone, together = best_times(
            1, *(lambda n=n, s=song, r=rate: ours(s, r, n) for n in (1, CORES))
        )
        print(
            f"{rate} Hz x {channels}: hybrid {25 * one:.1f} ms/s, R3 {25 * peer:.1f}:"
            f" {peer / one:.2f}x;"
            f" {CORES} threads on 40 s: {alone / together:.2f}x one"
        )
    del os.environ["OMP_NUM_THREADS"]


def paper(_: Path) -> None:
    import torch

    from tsmnet.models.autoencoder import Autoencoder, NeuralgramConfig
    from tsmnet.models.neuralgram import NeuralgramModel
    from tsmnet.streaming import stretch_array
    from tsmnet.timemap import TimeMap

    network, audio = Autoencoder(NeuralgramConfig()), music(60, 22050, 1)
    model = NeuralgramModel(network.config, {k: v.numpy() for k, v in network.state_dict().items()})

    @torch.no_grad()
    def plain() -> object:
        neuralgram = network.encoder(torch.from_numpy(audio)[None])[None]
        size = (neuralgram.shape[2], int(neuralgram.shape[3] / 0.8))
        return network.decoder(torch.nn.functional.interpolate(neuralgram, size, mode="bicubic")[0])

    ours, whole = best_times(
        1, lambda: stretch_array(model, audio, TimeMap.constant(0.8), 22050), plain
    )
    print(
        f"the paper's model on 60 s: ours {ours / 0.06:.0f} ms/s,"
        f" whole file {whole / 0.06:.0f}: {whole / ours:.2f}x"
    )


def start_up(folder: Path) -> None:
    song = write_file(folder / "song.mp3", music(10, 44100, 2), 44100)
    lines = (["--help"], ["stretch", song, folder / "slow.mp3", "--speed", "0.8"])
    runs = [
        lambda w=w: subprocess.run([*COMMAND, *w], check=True, capture_output=True) for w in lines
    ]
    print(
        "a new process: --help {:.2f} s, a 10 s stereo MP3 {:.2f} s".format(*best_times(3, *runs))
    )


def long_file(folder: Path) -> None:
    source = write_file(folder / "long.wav", music(60, 44100, 2), 44100, 180)
    seconds, peak, _ = measured("stretch", source, folder / "fast.wav", "--speed", 1.7)
    error = soundfile.info(folder / "fast.wav").frames - round(soundfile.info(source).frames / 1.7)
    print(f"three hours of stereo: {seconds:.0f} s, {peak:.0f} MB, length off by {error} samples")


if __name__ == "__main__":
    run_parts(hybrid, paper, start_up, long_file)
