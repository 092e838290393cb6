"""What is trained must be what stretches."""

import numpy as np
import pytest
import torch

from tests.support.audio import decibels
from tsmnet.dsp.spectra.stft import scaled
from tsmnet.models.hybrid.chain import Chain
from tsmnet.models.loading import load_model
from tsmnet.models.migrations import GATE_FEATURES, REFINER_FEATURES
from tsmnet.training.hybrid.examples import EDGE, scene_example
from tsmnet.training.hybrid.module import HybridModule
from tsmnet.training.hybrid.stft import magnitude, stft


@pytest.mark.parametrize("name", ["hybrid", "live"])
@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_torchs_passes_give_what_the_compiled_ones_do(name, rate):
    model = load_model(name)
    module = HybridModule(model.config)
    module.load_state_dict({key: torch.tensor(array) for key, array in model.weights.items()})
    batch = [scene_example(model.config, rate, np.random.default_rng(n)).rendered for n in range(5)]
    trained, _ = module(batch)
    for rendered, expected in zip(batch, trained.detach().numpy(), strict=True):
        chain = Chain(model.config, rendered, model.networks)
        chain.advance()
        error = chain.output.take(0)[0] - expected
        # No loss reads the edges, which a resting refiner is spared in training.
        assert decibels(error[scaled(EDGE, rate) : -scaled(EDGE, rate)], expected) < -70
    gradients = torch.autograd.grad(trained.square().mean(), list(module.parameters()))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


def test_the_features_are_in_the_order_that_released_weights_expect():
    gate, *refiners = load_model("hybrid").config.passes
    assert list(gate.features) == GATE_FEATURES
    assert all(list(refiner.features) == REFINER_FEATURES for refiner in refiners)


def test_the_losses_transform_has_autograds_gradient():
    audio = torch.randn(2, 512, requires_grad=True)
    plain = torch.stft(
        audio, 64, 16, window=torch.hann_window(64), center=False, return_complex=True
    )
    ours, theirs = magnitude(stft(audio, 64)), plain.abs().mT
    weights = torch.randn_like(ours)
    gradients = [torch.autograd.grad((x * weights).sum(), audio)[0] for x in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)
