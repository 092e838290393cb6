"""python -m benchmarks.picture LOOP PNG: the README's picture of one drum hit at half speed."""

import sys
from pathlib import Path

import numpy as np
import soundfile
from matplotlib.figure import Figure

from pipelines.evaluate.systems import named_system
from pipelines.plots import png
from tsmnet.quality.hits import hit_times

SPEED = 0.5
SIDE_SECONDS = 0.04  # shown before the hit and after it
SYSTEMS = {"hybrid": "tsmnet", "rubberband": "Rubber Band R3", "sox": "sox"}


def main() -> None:
    audio, sample_rate = soundfile.read(sys.argv[1], dtype="float32", always_2d=True)
    audio = np.ascontiguousarray(audio.T)
    times = hit_times(audio, sample_rate)
    moment = times[len(times) // 2]  # the middle one, whatever it shows
    panels = {"The recording": (audio, moment)}
    for name, title in SYSTEMS.items():
        output = named_system(name).start()(audio, SPEED, sample_rate)
        panels[f"{title}, at half speed"] = output, moment / SPEED
    figure = Figure((9, 4.4), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    offsets = np.arange(-int(SIDE_SECONDS * sample_rate), int(SIDE_SECONDS * sample_rate))
    for axis, (title, (sound, due)) in zip(axes, panels.items(), strict=True):
        wave = sound.mean(0)[round(due * sample_rate) + offsets]
        axis.plot(1000 * offsets / sample_rate, wave, linewidth=0.7, color="#0072B2")
        axis.set_title(title, loc="left", fontsize=11)
        axis.set_yticks([])
        axis.spines[["top", "right", "left"]].set_visible(False)
    figure.supxlabel("Milliseconds from the moment when the hit is due", fontsize=10)
    Path(sys.argv[2]).write_bytes(png(figure, 120))


if __name__ == "__main__":
    main()
