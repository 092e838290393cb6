"""The hybrid's adversarial stage. No spectral target says how slowed applause should sound."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d
from torch.nn.utils.parametrizations import weight_norm

from tsmnet.dsp.spectra.stft import OVERLAP, scaled
from tsmnet.models.hybrid.stages.marks import PLACE
from tsmnet.models.neuralgram.discriminator import FeatureMaps
from tsmnet.training.gan import DISCRIMINATOR
from tsmnet.training.hybrid.examples import EDGE, Example
from tsmnet.training.hybrid.learner import Batch, HybridLearner
from tsmnet.training.hybrid.settings import HybridSettings
from tsmnet.training.learner import MODEL, ComputeConfig, Metrics, StepContext, seeded
from tsmnet.training.losses import adversarial_loss, discriminator_loss

SLOWED = 0.8  # the top speed that is judged; above it there is too little to find
PIECE = 4096  # samples at 22,050 Hz that are judged at a time
PIECES = 2  # of each example, in one update
HEAD_START_UPDATES = 6  # of the discriminator in each such step; they cost less than its examples
HEAD_START_RATE = 3.0  # times its learning rate
# The discriminator prefers splices, which make chords warble. These losses weigh more against it.
STRESSED = {"purity": 4, "gate": 2}
WINDOWS = (128, 768)  # samples at 22,050 Hz: for claps and hits, and for ringing
HIGHEST_HZ = 8000  # many recordings have nothing above
FLOOR = 1e-6  # of the mean power
SMOOTHED_FRAMES = 9


class Judged(NamedTuple):
    rows: Tensor
    real: Tensor  # (updates, rows, PIECES, samples), from their sources
    starts: Tensor  # (updates, rows, PIECES), in their outputs
    share: float  # that the rows are of the batch's crops


class AdversarialLearner(HybridLearner):
    """The discriminator first learns alone: it needs hundreds of updates to find anything."""

    def __init__(self, settings: HybridSettings, compute: ComputeConfig, seed: int) -> None:
        super().__init__(settings, compute, seed)
        self.reset_discriminator(seed + 1)

    def reset_discriminator(self, seed: int) -> None:
        with seeded(seed):
            self.discriminator = PatchDiscriminator().to(self.compute.device)
        self.networks[DISCRIMINATOR] = self.discriminator
        parameters = self.discriminator.parameters()
        self.optimisers[DISCRIMINATOR] = torch.optim.Adam(
            parameters, betas=(0.5, 0.9), fused=self.compute.can_fuse
        )

    def prepared(self, audio: Tensor, context: StepContext) -> Batch:
        random, sample_rate = context.random(), self._sample_rate(context)
        if context.step < self._head_start(context):
            examples = [self._recorded(crop, sample_rate, random, SLOWED) for crop in audio]
            rows, updates = [*range(len(examples))], HEAD_START_UPDATES
        else:
            # One is always slowed, so that every worker takes part in every all-reduce.
            examples = self._examples(audio, sample_rate, random)
            examples[0] = self._recorded(audio[0], sample_rate, random, SLOWED)
            rows = [0, *(row for row, one in enumerate(examples) if row and _is_judged(one))]
            updates = 1
        judged = _judged(examples, rows, updates, len(rows) / len(audio), random)
        return self._batch(examples, random)._replace(judged=judged)

    def step(self, batch: Batch, context: StepContext) -> Metrics:
        adversary, head_start = self.settings.adversary, self._head_start(context)
        judged, sample_rate = batch.judged, batch.inputs.sample_rate
        if context.step < head_start:
            with torch.no_grad():
                output, _ = self.module(batch.inputs)
            return self._teach(judged, output, sample_rate, context, HEAD_START_RATE)
        output, measures = self._measure(batch)
        first = self._teach(judged, output.detach(), sample_rate, context)
        scores = self.discriminator(_pieces(output[judged.rows], sample_rate), sample_rate)
        measures["adversarial"] = adversarial_loss(scores) / len(scores) * judged.share
        second = self._update(
            MODEL,
            measures["loss"] + adversary.weight * measures["adversarial"],
            measures,
            learning_rate=self._learning_rate(adversary.learning_rate, context, head_start),
            max_norm=self.settings.optimiser.max_gradient_norm,
        )
        return first | second | {"skipped": max(first["skipped"], second["skipped"])}

    def _head_start(self, context: StepContext) -> int:
        return min(self.settings.adversary.head_start, context.steps // 3)

    def _weight(self, loss: str) -> float:
        return super()._weight(loss) * STRESSED.get(loss, 1)

    def _teach(
        self,
        judged: Judged,
        output: Tensor,
        sample_rate: int,
        context: StepContext,
        haste: float = 1,
    ) -> Metrics:
        """Updates the discriminator, on pieces of these outputs and of their sources."""
        rate = self.settings.adversary.discriminator_learning_rate * haste
        rate *= context.learning_rate_scales.get(DISCRIMINATOR, 1)
        every_piece = output.unfold(1, judged.real.shape[-1], 1)
        taught = []
        for real, starts in zip(judged.real, judged.starts, strict=True):
            fake = every_piece[judged.rows[:, None], starts]
            both = self.discriminator(torch.cat([real, fake]).flatten(0, 1), sample_rate)
            halves = [scores.chunk(2) for (scores,) in both]
            hinge = discriminator_loss(*([[half[side]] for half in halves] for side in (0, 1)))
            measures = {"discriminator": hinge}
            taught.append(self._update(DISCRIMINATOR, hinge, measures, learning_rate=rate))
        return taught[-1] | {"skipped": max(metrics["skipped"] for metrics in taught)}


def _judged(
    examples: list[Example],
    rows: list[int],
    updates: int,
    share: float,
    random: np.random.Generator,
) -> Judged:
    sample_rate = examples[0].rendered.sample_rate
    size, edge = scaled(PIECE, sample_rate), scaled(EDGE, sample_rate)
    real = np.empty((updates, len(rows), PIECES, size), np.float32)
    starts = np.empty(real.shape[:3], np.int64)
    for update, (at, row) in itertools.product(range(updates), enumerate(rows)):
        example, marks = examples[row], edge // examples[row].rendered.step
        start, stop = (int(example.marks[mark, PLACE]) for mark in (marks, -marks))
        source = example.rendered.source.between(start, stop)[0]
        source = source if example.truth is None else example.truth[edge:-edge]
        pieces = sliding_window_view(np.pad(source, (0, max(0, size - len(source)))), size)
        real[update, at] = pieces[random.integers(len(pieces), size=PIECES)]
        places = len(example.short) - 2 * edge - size + 1
        starts[update, at] = edge + random.integers(places, size=PIECES)
    return Judged(torch.tensor(rows), torch.from_numpy(real), torch.from_numpy(starts), share)


def _is_judged(example: Example) -> bool:
    places = example.marks[:, PLACE]
    is_slowed = places[-1] - places[0] < SLOWED * example.rendered.short.stop
    return bool(is_slowed and not example.instruments)


def _pieces(output: Tensor, sample_rate: int) -> Tensor:
    edge = scaled(EDGE, sample_rate)
    return output[:, edge:-edge].reshape(-1, scaled(PIECE, sample_rate))


class PatchDiscriminator(nn.Module):
    """A patch of a spectrogram is so short that the tempo itself does not give the answer away."""

    def __init__(self) -> None:
        super().__init__()
        self.scales = nn.ModuleList(_network() for _ in WINDOWS)

    def forward(self, audio: Tensor, sample_rate: int) -> FeatureMaps:
        """(batch, samples) -> for each window, only the scores."""
        return [
            [network(_levels(audio, scaled(window, sample_rate), sample_rate))]
            for network, window in zip(self.scales, WINDOWS, strict=True)
        ]


def _network() -> nn.Module:
    layers = (
        nn.Conv2d(2, 16, (3, 5), (1, 2), (0, 2)),
        nn.Conv2d(16, 24, 3, 2, (0, 1)),
        nn.Conv2d(24, 24, 3, (1, 2), (0, 1)),
    )
    hidden = (part for layer in layers for part in (weight_norm(layer), nn.LeakyReLU(0.2)))
    return nn.Sequential(*hidden, weight_norm(nn.Conv2d(24, 1, 3, 1, (0, 1))))


def _levels(audio: Tensor, size: int, sample_rate: int) -> Tensor:
    """(batch, 2, frames, bins): each level over that of the frames around it, and over the mean."""
    window = torch.hann_window(size, device=audio.device)
    spectra = torch.stft(audio, size, size // OVERLAP, window=window, return_complex=True)
    bins = int(min(0.45, HIGHEST_HZ / sample_rate) * size)
    power = torch.view_as_real(spectra).square().sum(-1)[:, None, :bins].transpose(2, 3)
    levels = (power + FLOOR * power.detach().mean((2, 3), keepdim=True) + 1e-12).log()
    shape, reach = (SMOOTHED_FRAMES, 1), (SMOOTHED_FRAMES // 2, 0)
    around = avg_pool2d(levels, shape, 1, reach, count_include_pad=False)
    return torch.cat([levels - around, (levels - levels.mean((2, 3), keepdim=True)) / 6], 1)
