import numpy as np
import pytest
import torch

from benchmarks.plain_gan import PlainGan
from tests.support.audio import tone
from tsmnet.training import losses
from tsmnet.training.gan import GanLearner, GanSettings
from tsmnet.training.learner import ComputeConfig, StepContext

SMALL = {
    "model": {"width": 4, "strides": [2, 4, 4]},
    "discriminator": {"width": 4, "max_width": 16, "layers": 2},
    "optimiser": {"learning_rate": 1e-3},
    "loss": {"nr_every": 1},
}
BATCH = torch.from_numpy(tone(1024 / 22050, pitch=110, channels=2))[:, None]


def learner(compute=None, **changes):
    return GanLearner(GanSettings.model_validate(SMALL | changes), compute or ComputeConfig(), 0)


def steps(gan, count):
    return [gan.step(BATCH, StepContext(step, count)) for step in range(count)]


def test_the_step_learns():
    history = steps(learner(), 60)
    assert history[0]["discriminator"] == pytest.approx(6, abs=0.05)
    for name in ("feature_matching", "ar"):
        assert history[-1][name] < history[0][name] * 2 / 3


def test_the_step_has_the_losses_of_the_papers_plain_algorithm():
    plain = PlainGan(learner())
    for ours in steps(learner(), 4):
        expected = plain.step(BATCH)
        assert {name: ours[name] for name in expected} == pytest.approx(
            expected, rel=1e-3, abs=1e-6
        )


def test_losses_by_hand():
    real = [[torch.ones(2)] * 6 + [torch.tensor([2.0, 0.5])]] * 3
    fake = [[torch.zeros(2)] * 6 + [torch.tensor([-3.0, 0.0])]] * 3
    assert losses.discriminator_loss(real, fake) == 3 * (0.25 + 0.5)
    assert losses.adversarial_loss(fake) == 4.5
    assert losses.feature_matching(real, fake) == pytest.approx(3 * 6 * (1 / 3) * (4 / 5))


def test_a_non_finite_batch_does_not_reach_the_weights_or_the_optimisers():
    gan = learner()
    steps(gan, 1)
    before = {key: value.copy() for key, value in gan.state().items()}
    assert gan.step(BATCH * np.nan, StepContext(1, 2))["skipped"] == 1
    assert all((value == before[key]).all() for key, value in gan.state().items())


@pytest.mark.parametrize("name", ["mel", "stretch"])
def test_optional_losses_are_off_by_default_and_fall_when_on(name):
    assert name not in steps(learner(), 1)[0]
    history = [metrics[name] for metrics in steps(learner(loss={name: 20}), 40)]
    assert np.mean(history[-5:]) < 0.8 * np.mean(history[:5])


def test_bfloat16_follows_float32():
    mixed, full = steps(learner(ComputeConfig(precision="bfloat16")), 3), steps(learner(), 3)
    assert mixed[-1]["ar"] != full[-1]["ar"]
    for name in ("ar", "discriminator", "feature_matching"):
        assert mixed[-1][name] == pytest.approx(full[-1][name], rel=0.05)


def test_a_compiled_learner_has_the_same_losses_and_tensor_names():
    compiled, plain = learner(ComputeConfig(compile=True)), learner()
    with torch.compiler.set_stance(force_backend="eager"):  # traced, without a C++ build
        assert steps(compiled, 1)[0] == pytest.approx(steps(plain, 1)[0], rel=1e-4)
    assert compiled.state().keys() == plain.state().keys()


def test_a_compiled_step_is_three_graphs_also_after_a_rollback():
    graphs = []

    def counting(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    with torch.compiler.set_stance(force_backend=counting):
        for _ in range(2):
            steps(learner(ComputeConfig(compile=True)), 2)
    # The autoencoder, and the discriminator as it learns and as it teaches.
    assert len(graphs) == 3


def test_there_is_one_all_reduce_for_each_network():
    sizes = []
    gan = learner(ComputeConfig(average=lambda flat: sizes.append(len(flat))))
    steps(gan, 1)
    counts = [
        sum(p.numel() for p in gan.networks[n].parameters()) for n in ("discriminator", "model")
    ]
    assert sizes == [counts[0] + 1, counts[1] + 5]  # the gradients, and the measures with them
