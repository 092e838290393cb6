"""python -m benchmarks.video: an hour with B-frames and a variable frame rate. Needs ffmpeg."""

import subprocess
from pathlib import Path

import av
import numpy as np

from benchmarks.common import measured, run_parts

SPEED = 1.6
PICTURE = "color=s=64x48:r=25:d=10,geq=lum='255*lt(T,0.1)':cb=128:cr=128"
UNEVEN = "loop=-1:250,select='lt(mod(n,250),4)+mod(n,3)'"
SOUND = "aevalsrc='0.5*sin(2765*t)*lt(mod(t,10),0.1)+0.01*random(0)':s=48000:c=stereo"


def ffmpeg(*words: object) -> bytes:
    return subprocess.check_output(["ffmpeg", "-v", "error", *map(str, words)])


def hour(folder: Path) -> None:
    film, short, output = (folder / f"{name}.mp4" for name in ("film", "short", "output"))
    sources = ["-f", "lavfi", "-i", f"{PICTURE},{UNEVEN}", "-f", "lavfi", "-i", SOUND]
    quickly = ["-aac_coder", "fast", "-preset", "superfast", "-pix_fmt", "yuv420p"]
    ffmpeg(*sources, *quickly, "-vsync", "vfr", "-t", 3600, film)
    ffmpeg("-i", film, "-c", "copy", "-t", 300, short)
    _, early_peak, _ = measured("stretch", short, output, "--speed", SPEED, "--video")
    runs = [(folder / "sound.m4a",), (output, "--video")]
    # They take turns, and the best counts, because the machine's pace changes.
    rounds = [[measured("stretch", film, *run, "--speed", SPEED) for run in runs] for _ in range(3)]
    print("seconds alone and with the picture:", np.array(rounds)[..., 0].round().tolist())
    (alone, alone_peak, _), (seconds, peak, _) = np.min(rounds, 0)
    with av.open(output) as container:
        shown = [
            (frame.time, frame.to_ndarray()[0, 0] > 128) for frame in container.decode(video=0)
        ]
    times, is_lit = np.array(shown).T
    flashes = times[np.diff(is_lit, prepend=0) > 0]
    sound = np.frombuffer(ffmpeg("-i", output, "-ac", 1, "-ar", 4000, "-f", "f32le", "-"), "f4")
    loud = np.flatnonzero(np.abs(sound) > 0.2)
    beeps = loud[np.diff(loud, prepend=-4000) > 2000] / 4000
    print(
        f"an hour: {seconds / alone:.2f}x the time of its sound alone; {peak:.0f} MB,"
        f" {alone_peak:.0f} for its sound alone and {early_peak:.0f} for five minutes;"
        f" {len(flashes)} flashes and their beeps are at most"
        f" {1000 * np.abs(flashes - beeps).max():.0f} ms apart"
    )


def memory(folder: Path) -> None:
    minute, film = folder / "minute.mp4", folder / "long.mp4"
    sources = ["-f", "lavfi", "-i", f"{PICTURE},{UNEVEN}", "-f", "lavfi", "-i", SOUND]
    ffmpeg(*sources, "-pix_fmt", "yuv420p", "-vsync", "vfr", "-t", 60, minute)
    for minutes in (5, 180):
        ffmpeg("-y", "-stream_loop", minutes - 1, "-i", minute, "-c", "copy", film)
        _, peak, _ = measured(
            "stretch", film, folder / f"{minutes}.mp4", "--speed", SPEED, "--video"
        )
        print(f"{minutes} minutes: {peak:.0f} MB")


if __name__ == "__main__":
    run_parts(hour, memory)
