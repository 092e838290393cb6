"""python -m benchmarks.train [step] [loader]"""

import itertools
import os
from pathlib import Path

import torch

from benchmarks.common import best_times, copies, music, run_parts, timed, write_file
from benchmarks.plain_gan import PlainGan
from tsmnet.training.gan import GanLearner, GanSettings
from tsmnet.training.learner import ComputeConfig, StepContext


def step(_: Path) -> None:
    """Full size, batch 16. Both start from the same weights and take the same steps."""
    batch = torch.from_numpy(music(6, 22050, 1)[0, : 16 * 8192]).view(16, 1, 8192)
    ours, theirs = (GanLearner(GanSettings(), ComputeConfig(), 0) for _ in range(2))
    plain = PlainGan(theirs)
    history = ([], [])
    times = []
    for number in range(3):
        moment = StepContext(number, 4)
        times.append(
            best_times(
                1,
                lambda moment=moment: history[0].append(ours.step(batch, moment)),
                lambda: history[1].append(plain.step(batch)),
            )
        )
    with torch.no_grad():  # one step in `nr_every` also pays for NR
        nr = timed(lambda: ours.autoencoder.encoder(batch)) / ours.settings.loss.nr_every
    fast = min(t[0] for t in times[1:]) + nr
    slow = min(t[1] for t in times[1:])
    gap = max(abs(a[k] - b[k]) for a, b in zip(*history, strict=True) for k in a.keys() & b.keys())
    print(
        f"a step: ours {fast:.2f} s, plain {slow:.2f} s: {slow / fast:.2f}x;"
        f" losses differ by {gap:.0e}"
    )


def loader(folder: Path) -> None:
    from pipelines.data.corpus import Corpus
    from pipelines.data.snapshots import Split
    from pipelines.prepare.request import Request
    from pipelines.prepare.run import prepare
    from pipelines.prepare.source.layouts import Layout
    from pipelines.storage import storage_path
    from pipelines.train.recipe.schema import Batches
    from pipelines.train.worker.crops import CropSource, batches

    source = copies(write_file(folder / "clip.wav", music(30, 22050, 1), 22050), 600)
    prepare(Request(Layout("folder"), storage_path(source), storage_path(folder / "corpus")))
    split = Split.of(Corpus.open(storage_path(folder / "corpus")), "train")
    next(batches([CropSource(split, Batches(), [1])], 16, 0))  # imports
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    stream = batches([CropSource(split, Batches(), [0])], 16, 0)
    seconds = timed(lambda: sum(1 for _ in itertools.islice(stream, 1000)))
    print(f"the loader on one core: {16_000 / seconds:,.0f} crops a second")


if __name__ == "__main__":
    run_parts(step, loader)
