"""python -m benchmarks.speech FOLDER: a model's rating of stretched speech, even and paced.

Needs `pip install --no-deps distillmos xls-r-sqa`, which are no dependencies.
"""

import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import soundfile
import soxr
import torch

from tsmnet import Stretcher

SAMPLE_RATE = 16000  # the rater's
SPEEDS = (0.5, 1.5, 2.0)


def main() -> None:
    # Only its own command uses torchaudio, whose builds do not fit every torch.
    sys.modules.setdefault("torchaudio", ModuleType("torchaudio"))
    import distillmos

    rater = distillmos.ConvTransformerSQAModel().eval()
    clips = []
    for file in sorted(Path(sys.argv[1]).glob("*.wav")):
        audio, sample_rate = soundfile.read(file, dtype="float32", always_2d=True)
        clips.append(soxr.resample(audio.mean(1), sample_rate, SAMPLE_RATE))
    stretcher = Stretcher()
    for pace in ("even", "speech"):
        means = []
        for speed in SPEEDS:
            outputs = (stretcher(clip, speed, SAMPLE_RATE, pace=pace) for clip in clips)
            with torch.inference_mode():
                means.append(np.mean([float(rater(torch.tensor(one)[None])) for one in outputs]))
        print(f"| `--pace {pace}` | {' | '.join(f'{mean:.2f}' for mean in means)} |")


if __name__ == "__main__":
    main()
