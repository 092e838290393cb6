"""python -m benchmarks.tempo [SAMPLES]: how tempos are detected in Sonic Pi's samples."""

import sys
from collections import defaultdict
from pathlib import Path

import soundfile

from tsmnet.errors import UsageError
from tsmnet.stretch.files.tempo import detected_tempo

# Model-labelled: the beats in each loop, at the usual tempo that its length and its name fit.
BEATS = {
    2: "industrial",
    4: "amen breakbeat electric mehackit1 mehackit2 perc1 perc2",
    8: "drone_g_97 weirdo",
    16: "3d_printer amen_full compus garzul mika safari tabla",
}
LOOPS = {f"loop_{name}": beats for beats, names in BEATS.items() for name in names.split()}


def verdict(file: Path) -> str:
    """By detection alone: whatever the file states is not looked at."""
    audio, rate = soundfile.read(file, dtype="float32", always_2d=True)
    try:
        bpm = detected_tempo(audio.mean(1)[None], rate, may_loop=True).bpm
    except UsageError:
        return "unsure"
    if bpm is None:
        return "wrong" if file.stem in LOOPS else "right"
    return (
        "right" if abs(bpm * len(audio) / rate / 60 - LOOPS.get(file.stem, 0)) < 0.02 else "wrong"
    )


def main() -> None:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "/usr/share/sonic-pi/samples")
    found = defaultdict[tuple[str, str], list[str]](list)
    for file in sorted(folder.glob("*.flac")):
        found["loops" if file.stem in LOOPS else "others", verdict(file)].append(file.stem)
    for (kind, outcome), names in sorted(found.items()):
        print(f"{kind}, {outcome}: {len(names)}", *names * (outcome != "right"))


if __name__ == "__main__":
    main()
