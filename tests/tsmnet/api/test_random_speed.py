import multiprocessing
import pickle

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.support.audio import strongest_pitch, tone
from tsmnet import RandomSpeed, TsmnetError

CLIP = tone(0.25, 8000)[0]


def lengths(transform, count=6):
    return [len(transform(samples=CLIP, sample_rate=8000)) for _ in range(count)]


class Lengths(torch.utils.data.Dataset):
    def __init__(self, transform):
        self.transform = transform

    def __len__(self):
        return 4

    def __getitem__(self, _):
        return tuple(lengths(self.transform, 2))


def test_it_changes_the_length_within_its_range_and_keeps_the_pitch():
    transform = RandomSpeed(0.5, 2, seed=0)
    output = transform(CLIP, 8000)
    assert len(output) == round(2000 / transform.parameters["speed"])
    assert strongest_pitch(output, 8000) == pytest.approx(440, rel=0.005)
    found = lengths(transform, 30)
    assert 1000 <= min(found) < 1400 and 3000 < max(found) <= 4000


def test_a_seed_repeats_the_draws_and_a_pickle_goes_on_with_them():
    transform = RandomSpeed(seed=1)
    assert lengths(transform) == lengths(RandomSpeed(seed=1)) != lengths(RandomSpeed(seed=2))
    assert lengths(pickle.loads(pickle.dumps(transform))) == lengths(transform)
    assert lengths(RandomSpeed()) != lengths(RandomSpeed())


def test_p_keep_length_and_freezing():
    assert 5 < lengths(RandomSpeed(1.5, 2, p=0.5, seed=0), 30).count(2000) < 25
    padded = RandomSpeed(2, 2, keep_length=True)(torch.from_numpy(CLIP)[None], 8000)
    assert padded.shape == (1, 2000) and padded[0, 900:1000].any() and not padded[0, 1000:].any()
    assert lengths(RandomSpeed(0.5, 0.6, keep_length=True), 1) == [2000]
    transform = RandomSpeed(seed=0)
    transform.freeze_parameters()
    assert len(set(lengths(transform))) == 1
    transform.unfreeze_parameters()
    assert len(set(lengths(transform))) > 1


@pytest.mark.parametrize("seed", [None, 0])
@pytest.mark.slow
def test_every_worker_draws_differently_in_every_epoch(seed):
    def two_epochs():
        dataset, generator = (
            Lengths(RandomSpeed(0.5, 2, seed=seed)),
            torch.Generator().manual_seed(0),
        )
        loader = DataLoader(dataset, None, num_workers=2, generator=generator)
        return [tuple(drawn) for _ in range(2) for drawn in loader]

    lengths(RandomSpeed(), 1)  # so that the workers inherit the compiled code
    first = two_epochs()
    assert len(set(first)) == 8
    assert (first == two_epochs()) == (seed is not None)


@pytest.mark.parametrize(
    "options", [{"min_speed": 2}, {"max_speed": 9}, {"p": 2}, {"seed": -1}, {"seed": np.pi}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(TsmnetError):
        RandomSpeed(**options)


def test_a_list_of_speeds_a_batch_and_what_was_drawn():
    transform = RandomSpeed([0.9, 1.0, 1.1], seed=0)
    outputs, speeds = transform.batch(np.stack([CLIP] * 20), 8000, return_speeds=True)
    assert set(speeds) == {0.9, 1, 1.1}
    assert [*map(len, outputs)] == [round(2000 / speed) for speed in speeds]
    output, speed = RandomSpeed(speeds=[0.9, 1.0, 1.1], seed=0)(CLIP, 8000, return_speed=True)
    assert speed == speeds[0] and (output == outputs[0]).all()
    assert RandomSpeed(p=0)(CLIP, 8000, return_speed=True)[1] == 1


def drawn(transform, key=None):
    return transform(CLIP[:50], 8000, return_speed=True, key=key)[1]


def test_a_key_alone_decides_and_ranks_differ(monkeypatch):
    first = [drawn(RandomSpeed(seed=0), key) for key in (None, 1, (1, 2))]
    monkeypatch.setenv("RANK", "1")
    second = [drawn(RandomSpeed(seed=0), key) for key in (None, np.int64(1), (1, 2), None)]
    assert first[1:] == second[1:3] and second[0] == second[3] and len({*first, *second}) == 4


@pytest.mark.slow
def test_pools_and_datasets_map_draw_apart_and_alike_each_time():
    datasets = pytest.importorskip("datasets")

    def twice_over():
        transform = RandomSpeed(seed=0)
        with multiprocessing.Pool(2) as pool:
            pooled = pool.map(drawn, [transform] * 4, 1)
        rows = datasets.Dataset.from_dict({"n": range(4)})
        return [*pooled, *rows.map(lambda _: {"speed": drawn(transform)}, num_proc=2)["speed"]]

    drawn(RandomSpeed())
    assert len(set(found := twice_over())) == 8 and found == twice_over()


def test_ray_tasks_draw_apart(ray_cluster):
    import ray

    transform = RandomSpeed(seed=0)
    task = ray.remote(lambda: transform._draw()["speed"])
    assert len(set(ray.get([task.remote() for _ in range(4)]))) == 4
