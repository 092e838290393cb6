import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import interpolate

from tests.support.audio import AUTHORS, noise
from tsmnet import Neuralgram, Stretcher
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.models.neuralgram.autoencoder import Autoencoder, NeuralgramConfig, resize
from tsmnet.models.neuralgram.discriminator import Discriminator, DiscriminatorConfig
from tsmnet.models.neuralgram.model import NeuralgramModel
from tsmnet.stretch.streaming import stretch_blocks


@pytest.mark.parametrize(
    ("name", "build", "parameters"),
    [
        ("autoencoder", lambda: Autoencoder(NeuralgramConfig()), 25_088_930),
        ("discriminator", lambda: Discriminator(DiscriminatorConfig()), 16_924_086),
    ],
)
def test_full_size_networks_have_the_authors_tensors(name, build, parameters):
    network = build()
    expected = json.loads((AUTHORS / "full_size_shapes.json").read_text())[name]
    assert {key: list(tensor.shape) for key, tensor in network.state_dict().items()} == expected
    assert sum(p.numel() for p in network.parameters()) == parameters


@pytest.mark.parametrize("variant", ["1024x", "256x"])
def test_checkpoints_give_what_the_authors_code_gives(variant):
    expected, latent = np.load(AUTHORS / variant / "expected.npz"), Neuralgram(AUTHORS / variant)
    audio = expected["audio"]
    neuralgram = latent(audio)
    output = latent.inverse(neuralgram)
    np.testing.assert_allclose(neuralgram, expected["neuralgram"], atol=1e-4)
    np.testing.assert_allclose(output, expected["reconstruction"], atol=1e-4)
    assert np.abs(output - audio).mean() == pytest.approx(expected["ar"], abs=1e-4)
    assert np.abs(latent(output) - neuralgram).mean() == pytest.approx(expected["nr"], abs=1e-4)
    for speed in (0.5, 1.6):
        stretched = Stretcher(AUTHORS / variant / "best_netA.pt")(audio, speed, 22050)
        np.testing.assert_allclose(stretched, expected[f"stretched_{speed}"], atol=1e-4)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("cubic", "bicubic"), ("linear", "bilinear"), ("nearest", "nearest-exact")]
)
@pytest.mark.parametrize("frames", [7, 13, 31])
def test_resize_is_torchs(ours, theirs, frames):
    neuralgram = torch.randn(2, 3, 13)
    positions = (torch.arange(frames, dtype=torch.float64) + 0.5) * 13 / frames - 0.5
    expected = interpolate(neuralgram[:, None], (3, frames), mode=theirs)[:, 0]
    torch.testing.assert_close(resize(neuralgram, positions, ours), expected, atol=1e-5, rtol=0)


@given(
    strides=st.lists(st.integers(2, 8), min_size=1, max_size=3),
    blocks=st.integers(0, 3),
    speed=st.floats(0.25, 4),
    samples=st.integers(0, 5000),
)
def test_blocks_give_the_whole_files_result_for_any_shape(strides, blocks, speed, samples):
    torch.manual_seed(0)
    config = NeuralgramConfig(strides=strides, width=1, residual_blocks=blocks)
    weights = {key: value.numpy() for key, value in Autoencoder(config).state_dict().items()}
    model, audio = NeuralgramModel(config, weights), noise(samples / 22050)

    def run(pieces, seconds):
        inputs = np.array_split(audio, pieces, 1)
        outputs = stretch_blocks(
            model, inputs, LinearMap.constant(speed), 22050, 1, block_seconds=seconds
        )
        return np.concatenate([audio[:, :0], *outputs], 1)

    whole = run(1, 100)
    assert whole.shape == (1, round(samples / speed))
    np.testing.assert_allclose(run(40, 0.05), whole, atol=1e-5)


@pytest.mark.parametrize("width", [1, 2, 3, 6, 10])
def test_the_discriminator_works_at_any_width(width):
    verdicts = Discriminator(DiscriminatorConfig(width=width, max_width=50))(
        torch.randn(2, 1, 4096)
    )
    assert [maps[-1].shape for maps in verdicts] == [(2, 1, 16), (2, 1, 8), (2, 1, 4)]


def test_another_sample_rate_keeps_the_length_and_warns_once():
    stretcher = Stretcher(AUTHORS / "1024x")
    with pytest.warns(UserWarning, match="22,050 Hz") as caught:
        shapes = [stretcher(noise(0.3, 48000, 2), s, 48000).shape for s in (0.77, 1.9)]
    assert shapes == [(2, round(14400 / 0.77)), (2, round(14400 / 1.9))]
    assert len(caught) == 1
