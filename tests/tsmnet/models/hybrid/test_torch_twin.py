"""What is trained must be what stretches."""

import numpy as np
import pytest
import torch

from pipelines.data.demo import tune
from tests.support.audio import decibels, noise
from tsmnet.dsp.render_context import RenderContext
from tsmnet.dsp.stft import scaled
from tsmnet.dsp.stream_buffer import StreamBuffer
from tsmnet.dsp.time_map import SampleMap
from tsmnet.dsp.timeline import Timeline
from tsmnet.models.hybrid.config import GATE_FEATURES, REFINER_FEATURES
from tsmnet.models.hybrid.model_torch import HybridModule
from tsmnet.models.hybrid.renderings import Renderings
from tsmnet.models.hybrid.stft_torch import magnitude, stft
from tsmnet.models.loading import load_model
from tsmnet.training.hybrid.examples import scene_example


@pytest.fixture(scope="module")
def twins():
    model = load_model("hybrid")
    module = HybridModule(model.config)
    module.load_state_dict({name: torch.tensor(array) for name, array in model.weights.items()})
    return model, module


def assert_equal_outputs(twins, blocks):
    model, module = twins
    trained, _ = module(blocks)
    for block, expected in zip(blocks, trained.detach().numpy(), strict=True):
        assert decibels(model.repair(block) - expected, expected) < -70
    return trained


@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_mono(twins, rate):
    examples = [scene_example(rate, np.random.default_rng(seed)) for seed in range(4)]
    assert_equal_outputs(twins, [example.rendered for example in examples])


@pytest.mark.parametrize(("rate", "channels"), [(22050, 2), (44100, 2), (16000, 3)])
def test_several_channels(twins, rate, channels):
    blocks, length = [], scaled(16384, rate)
    for seed, speed in enumerate((0.7, 1.5)):
        random = np.random.default_rng(seed)
        parts = np.stack([tune(random, drums=drums, voice=not drums) for drums in (True, False)])
        audio = random.uniform(-1, 1, (channels, 2)) @ parts + noise(
            6, channels=channels, level=0.01
        )
        source = StreamBuffer([audio.astype("f4")], channels)
        timeline = Timeline(RenderContext(source, SampleMap.constant(speed), rate, 2 * length))
        blocks.append(Renderings(timeline).block(timeline.lead, timeline.lead + length))
    output = assert_equal_outputs(twins, blocks)
    gradients = torch.autograd.grad(output.square().mean(), list(twins[1].parameters()))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


def test_the_features_are_in_the_order_that_released_weights_expect():
    shared = "level prominence flatness flux rise height speed strain fit attack"
    shared += " survey_flatness survey_flux"
    assert " ".join(GATE_FEATURES) == f"{shared} long_gain long_error short_gain short_error"
    assert " ".join(REFINER_FEATURES) == f"{shared} gain error short_share"


@pytest.mark.parametrize("overlap", [2, 4])
def test_the_hand_written_gradients_are_autograds(overlap):
    audio = torch.randn(2, 500, requires_grad=True)
    plain = torch.stft(
        audio,
        64,
        64 // overlap,
        window=torch.hann_window(64),
        pad_mode="constant",
        return_complex=True,
    )
    ours, theirs = magnitude(stft(audio, 64, overlap)), plain.abs().mT
    weights = torch.randn_like(ours)
    gradients = [torch.autograd.grad((x * weights).sum(), audio)[0] for x in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)
