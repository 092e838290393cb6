"""python -m benchmarks.command [start_up] [song] [memory]: what one file costs."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import soundfile

from benchmarks.common import (
    COMMAND,
    atempo,
    best_times,
    measured,
    music,
    processor_time,
    run_parts,
    timed,
    write_file,
)
from tsmnet import stretch_file


def start_up(folder: Path) -> None:
    """Needs `rubberband`."""
    clip = write_file(folder / "clip.wav", music(5, 44100, 2), 44100)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    array = "import numpy, tsmnet; tsmnet.Stretcher()(numpy.random.rand(16000), 0.8, 16000)"
    lines = (
        [*COMMAND, "stretch", clip, folder / "ours.wav", "--speed", "0.8"],
        ["rubberband", "-3", "--tempo", "0.8", clip, folder / "theirs.wav"],
        [*COMMAND, "--help"],
        [sys.executable, "-c", array],
    )
    run = partial(subprocess.run, env=environment, check=True, capture_output=True)
    first = timed(partial(run, lines[0]))
    again, peer, helped, in_python = best_times(5, *(partial(run, words) for words in lines))
    print(
        f"5 s of stereo: `rubberband -3` {peer:.2f} s; the first command {first:.1f} s"
        f" ({first / peer:.1f}x), and again {again:.2f} s ({again / peer:.2f}x)."
        f" --help {helped:.2f} s, a first array {in_python:.2f} s"
    )


def song(folder: Path) -> None:
    """Processor time for four minutes, in a process that has started. Needs `rubberband`."""
    os.environ["OMP_NUM_THREADS"] = "1"
    for kind in ("mp3", "flac"):
        source = write_file(folder / f"song.{kind}", music(60, 44100, 2), 44100, 4)
        ours, peer = best_times(
            3,
            partial(stretch_file, source, folder / f"ours.{kind}", 0.8, overwrite=True),
            partial(atempo, source, folder / f"theirs.{kind}"),
            clock=processor_time,
        )
        print(f"{kind}: ours {ours:.1f} s, atempo {peer:.1f}: {ours / peer:.2f}x its cost")
    words = ["rubberband", "-3", "--tempo", "0.8", source, folder / "theirs.flac"]
    peer = timed(partial(subprocess.run, words, check=True, capture_output=True), processor_time)
    print(f"flac: `rubberband -3` {peer:.1f} s: {ours / peer:.2f}x its cost")
    del os.environ["OMP_NUM_THREADS"]


def memory(folder: Path) -> None:
    song = write_file(folder / "song.mp3", music(60, 44100, 2), 44100, 4)
    for _ in range(2):  # the first may have to compile
        _, peak, _ = measured("stretch", song, folder / "slow.mp3", "--speed", 0.8)
    print(f"a four-minute MP3: {peak:.0f} MB")
    for minutes in (5, 180):
        source = write_file(folder / "long.wav", music(60, 44100, 2), 44100, minutes)
        seconds, peak, _ = measured(
            "stretch", source, folder / "fast.wav", "--speed", 1.7, "--overwrite"
        )
        error = soundfile.info(folder / "fast.wav").frames - round(minutes * 60 * 44100 / 1.7)
        print(f"{minutes} minutes: {seconds:.0f} s, {peak:.0f} MB, length off by {error} samples")


if __name__ == "__main__":
    run_parts(start_up, song, memory)
