"""`RandomSpeed` among other libraries."""

import multiprocessing
import pickle
from functools import partial

import pytest

from tests.support.audio import strongest_pitch, tone
from tsmnet import RandomSpeed


def test_it_works_and_prints_inside_audiomentations():
    audiomentations = pytest.importorskip("audiomentations")
    ours = RandomSpeed(1.2, 1.5, seed=0)
    inner = audiomentations.OneOf([ours])
    chain = audiomentations.Compose([audiomentations.Gain(-6, -6, p=1), inner])
    assert "RandomSpeed(min_speed=1.2, max_speed=1.5" in str(chain)
    first = chain(tone()[0], 22050)
    assert len(first) == round(22050 / ours.parameters["speed"])
    assert strongest_pitch(first, 22050) == pytest.approx(440, abs=1)
    assert first.max() == pytest.approx(0.2, abs=0.01)
    chain.freeze_parameters()
    assert len(pickle.loads(pickle.dumps(chain))(tone()[0], 22050)) == len(first)


def drawn(augment, _):
    augment.randomize_parameters()
    return augment.parameters["speed"]


@pytest.mark.slow
def test_a_pools_workers_repeat_neither_each_other_nor_themselves():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        speeds = pool.map(partial(drawn, RandomSpeed(seed=0)), range(40), 1)
    assert len(set(speeds)) == 40
