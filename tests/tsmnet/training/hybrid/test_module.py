"""What is trained must be what stretches."""

import numpy as np
import pytest
import soxr
import torch

from pipelines.data.demo import tune
from tests.support.audio import FIXTURES, decibels
from tsmnet.dsp.buffers.track import AudioTrack, Track
from tsmnet.dsp.spectra.stft import scaled
from tsmnet.models.hybrid.model import Chain
from tsmnet.models.hybrid.stages.marks import MARKS
from tsmnet.models.hybrid.stages.renderings import Rendered
from tsmnet.models.loading import load_model
from tsmnet.models.migrations import GATE_FEATURES, REFINER_FEATURES
from tsmnet.training.hybrid.examples import EDGE, render, scene_example
from tsmnet.training.hybrid.module import HybridModule, inputs_for

SAVED, SAVED_RATE = FIXTURES / "hybrid-passes.npz", 8000


def in_torch(model):
    module = HybridModule(model.config)
    module.load_state_dict({key: torch.tensor(array) for key, array in model.weights.items()})
    return module


def compiled(model, rendered):
    chain = Chain(model.config, rendered, model.networks)
    chain.advance()
    return chain.output.take(0)[0]


@pytest.mark.parametrize("name", ["hybrid", "live"])
@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_torchs_passes_give_what_the_compiled_ones_do(name, rate):
    model = load_model(name)
    module = in_torch(model)
    batch = [scene_example(model.config, rate, np.random.default_rng(n)).rendered for n in range(5)]
    trained, _ = module(inputs_for(model.config, batch))
    for rendered, expected in zip(batch, trained.detach().numpy(), strict=True):
        error = compiled(model, rendered) - expected
        # No loss reads the edges, which a resting refiner is spared in training.
        assert decibels(error[scaled(EDGE, rate) : -scaled(EDGE, rate)], expected) < -70
    gradients = torch.autograd.grad(trained.square().mean(), list(module.parameters()))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


def test_the_features_are_in_the_order_that_released_weights_expect():
    gate, *refiners = load_model("hybrid").config.passes
    assert list(gate.features) == GATE_FEATURES
    assert all(list(refiner.features) == REFINER_FEATURES for refiner in refiners)


def test_both_give_the_saved_outputs_for_the_saved_inputs():
    """`python -m tests.tsmnet.training.hybrid.test_module` saves them anew."""
    saved, model = np.load(SAVED), load_model("hybrid")
    batch = []
    for row in range(2):
        marks = Track(len(MARKS), dtype=np.float64)
        marks.append(saved[f"marks{row}"])
        marks.close(marks.stop)
        source = AudioTrack(1, start=int(saved[f"start{row}"]))
        source.append(saved[f"source{row}"])
        audio = (AudioTrack.of(one[None]) for one in saved[f"audio{row}"])
        batch.append(Rendered(source, *audio, marks, SAVED_RATE))
    trained, _ = in_torch(model)(inputs_for(model.config, batch))
    inner = slice(scaled(EDGE, SAVED_RATE), -scaled(EDGE, SAVED_RATE))
    for row, rendered in enumerate(batch):
        expected = saved[f"output{row}"][inner]
        for output in (trained[row].detach().numpy(), compiled(model, rendered)):
            assert decibels(output[inner] - expected, expected) < -70


def save():
    model, arrays = load_model("hybrid"), {}
    music = tune(np.random.default_rng(0), drums=True, voice=True)[:40_000].astype("f4")
    for row, speed in enumerate((0.6, 1.5)):
        one = render(model.config, soxr.resample(music, 22050, SAVED_RATE), speed, SAVED_RATE)
        source, start, count = one.source.excerpt()
        audio = [track.between(0, track.stop)[0] for track in (one.long, one.held, one.short)]
        found = {"source": source[:, :count], "start": start, "audio": np.stack(audio)}
        found["marks"] = one.marks.between(0, one.marks.stop).copy()
        found["output"] = compiled(model, one)
        arrays |= {f"{name}{row}": value for name, value in found.items()}
    np.savez_compressed(SAVED, **arrays)


if __name__ == "__main__":
    save()
