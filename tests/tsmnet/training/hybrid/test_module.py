"""What is trained must be what stretches, and its gradients must be true."""

import numpy as np
import pytest
import torch

from tests.support.audio import decibels, noise, tone
from tsmnet.dsp.spectra.stft import hann, synthesis_window
from tsmnet.models.hybrid.chain import Chain
from tsmnet.models.hybrid.stages import correction
from tsmnet.models.hybrid.stages.target import FLOOR_POWER
from tsmnet.models.loading import load_model
from tsmnet.training.hybrid.examples import render, scene_example
from tsmnet.training.hybrid.gradients import apply_passes
from tsmnet.training.hybrid.module import HybridModule
from tsmnet.training.hybrid.stft import magnitude, stft


@pytest.mark.parametrize("name", ["hybrid", "hybrid-1", "hybrid-2", "live"])
@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_torchs_networks_give_what_the_compiled_ones_do(name, rate):
    model = load_model(name)
    module = HybridModule(model.config)
    module.load_state_dict({key: torch.tensor(array) for key, array in model.weights.items()})
    batch = [scene_example(model.config, rate, np.random.default_rng(n)).rendered for n in range(3)]
    trained, _ = module(batch)
    for rendered, expected in zip(batch, trained.detach().numpy(), strict=True):
        chain = Chain(model.config, rendered, model.networks)
        chain.advance()
        assert decibels(chain.output.take(0)[0] - expected, expected) < -70
    gradients = torch.autograd.grad(trained.square().mean(), list(module.parameters()))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


def test_the_features_are_in_the_order_that_released_weights_expect():
    shared = "level prominence flatness flux rise height speed strain fit attack"
    shared += " survey_flatness survey_flux gain error"
    first, second, third = (load_model(n).config.passes for n in ("hybrid-1", "hybrid-2", "hybrid"))
    assert [
        " ".join(shape.features) for shape in (*first[:2], *second[:2], second[-1], *third)
    ] == [
        f"{shared} short_gain short_error",
        f"{shared} short_share",
        f"{shared} short_gain short_error exactness onset agreement",
        f"{shared} short_share exactness onset",
        f"{shared} short_gain short_error short_share exactness onset agreement",
        f"{shared} short_gain short_error exactness onset agreement noisiness",
        f"{shared} short_share exactness onset noisiness",
        f"{shared} short_share exactness onset noisiness",
    ]


def plain_pass(gate, audio, short, controls):
    """The same sums as the compiled pass, for autograd."""
    layout, grid = gate.layout, gate.layout.grid
    bins, cells = layout.size // 2 + 1, len(grid.edges) - 1
    wanted, cell_power, described = map(torch.tensor, gate.levels(0, len(controls)))
    wanted, cell_power = wanted[:, :bins], cell_power[:, :cells]
    floor = described[:, FLOOR_POWER, :1]

    def spread(values, points):
        below = np.arange(len(points.firsts) - 1).repeat(np.diff(points.firsts))
        fractions = torch.tensor(points.fractions[: len(below)])
        return torch.lerp(values[:, below], values[:, below + 1], fractions)

    framing = {"n_fft": layout.size, "hop_length": layout.hop, "pad_mode": "constant"}
    window = torch.tensor(hann(layout.size))
    own, other = (
        torch.stft(x, window=window, return_complex=True, **framing).T for x in (audio, short)
    )
    up, down, step, lift, share = controls.movedim(-1, 0)
    mixed = own + (other - own) * (spread(share, grid.bins_in_bands) + 1) / 2
    power = torch.stack(
        [p.sum(1) for p in mixed.abs().square().tensor_split([*grid.edges[1:-1]], 1)]
    )
    off = ((cell_power + floor) / (power.T + floor)).log().div(2).clamp(-2, 2)
    move = off + correction.MOST_LIFT * spread(lift, grid.cells_in_bands)
    exponent = spread((1 + spread(step, grid.cells_in_bands)) * move, grid.bins_in_cells)
    least = correction.BIN_FLOOR * wanted.norm(dim=1, keepdim=True)
    off = ((wanted + least) / (mixed.abs() + least)).log()
    for control, limits in ((up, (0, 2)), (down, (-6, 0))):
        exponent = exponent + 1.25 * (1 + spread(control, grid.bins_in_bands)) * off.clamp(*limits)
    frames = torch.fft.irfft(mixed * exponent.clamp(max=2).exp())
    frames = frames * torch.tensor(synthesis_window(layout.size, 4))
    size = (1, len(audio) + layout.size)
    whole = torch.nn.functional.fold(frames.T, size, (1, layout.size), stride=(1, layout.hop))
    return whole.flatten()[layout.size // 2 : -layout.size // 2]


def test_a_pass_and_its_gradients_are_autograds():
    config = load_model("hybrid").config
    rendered = render(config, (noise(2, 8000) + tone(2, 8000))[0], 0.7, 8000)
    chain = Chain(config, rendered)
    for target in chain.targets:
        target.advance()
    gate, random = chain.passes[0], torch.Generator().manual_seed(0)
    shape = (len(gate.observe()), gate.layout.bands, 5)
    controls = (torch.rand(shape, generator=random) * 2 - 1).requires_grad_()
    audio, short = (torch.tensor(x.take(0)[0]) for x in (rendered.long, rendered.short))
    audio.requires_grad_()
    ours = apply_passes([gate], audio[None], controls[None])[0]
    theirs = plain_pass(gate, audio, short, controls)
    weights = torch.randn(ours.shape, generator=random)
    weights[:1000] = 0  # the lead-in matches its target, where the gradient has a kink
    found, expected = (
        (x, *torch.autograd.grad(x @ weights, [audio, controls])) for x in (ours, theirs)
    )
    for one, other in zip(found, expected, strict=True):
        assert (one - other).norm() < 2e-3 * other.norm()


def test_the_losses_transform_has_autograds_gradient():
    audio = torch.randn(2, 512, requires_grad=True)
    plain = torch.stft(
        audio, 64, 16, window=torch.hann_window(64), center=False, return_complex=True
    )
    ours, theirs = magnitude(stft(audio, 64)), plain.abs().mT
    weights = torch.randn_like(ours)
    gradients = [torch.autograd.grad((x * weights).sum(), audio)[0] for x in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)
