"""What a job may count on from either pool, and which one it gets."""

import errno
import os
import signal
import threading
import time

import pytest

from pipelines.storage import StorageError
from pipelines.work import pool as pools
from pipelines.work.batches import Limits, Lost
from pipelines.work.pool import Pool, is_for_ray


@pytest.fixture(params=["threads", pytest.param("ray", marks=pytest.mark.ray)])
def executor(request):
    if request.param == "ray":
        request.getfixturevalue("ray_cluster")
    return request.param


def run(work, batches, **limits):
    with Pool(lambda: work, Limits(**limits)) as pool:
        outcomes = list(pool.run(batches))
    done = sorted(item for one in outcomes if isinstance(one, list) for item in one)
    return done, [one for one in outcomes if isinstance(one, Lost)]


def test_an_error_costs_only_its_item_and_a_passing_one_nothing(executor, tmp_path, capsys):
    def work(items):
        items = list(items)
        if items == [5] and not (tmp_path / "once").exists():
            (tmp_path / "once").touch()
            raise OSError(errno.EIO, "a hiccup")
        return [1 / item for item in items]

    done, lost = run(work, [[1, 0, 2], [4], [5]], executor=executor, workers=2)
    assert done == [0.2, 0.25, 0.5, 1]
    assert lost == [Lost(0, False, "ZeroDivisionError: division by zero, in each of 3 tries")]
    said = {"ray": "Working on Ray, at this machine", "threads": "Working on 2 threads"}
    assert said[executor] in capsys.readouterr().err


def test_an_item_that_hangs_is_given_up(executor):
    def work(items):
        return [time.sleep(600 * (item == "hang")) or item for item in items]

    batches = [["a", "hang", "b"], ["c"]]
    done, lost = run(work, batches, executor=executor, workers=1, item_seconds=0.5)
    assert done == ["a", "b", "c"]
    assert lost == [Lost("hang", True, "not done within the time limit of 0.5 s")]


@pytest.mark.parametrize("error", [StorageError("gone"), OSError(errno.ENOSPC, "no room")])
def test_few_are_drawn_ahead_and_a_storage_failure_ends_the_job(executor, error):
    drawn = []

    def work(items):
        if list(items) == [30]:
            raise error

    limits = Limits(workers=2, executor=executor)
    with pytest.raises(StorageError), Pool(lambda: work, limits) as pool:
        for finished, _ in enumerate(pool.run(drawn.append(n) or [n] for n in range(999))):
            assert len(drawn) - finished <= 8


def test_no_work_starts_nothing(executor, capsys):
    with Pool(lambda: 1 / 0, Limits(executor=executor)) as pool:
        assert list(pool.run([])) == []
    assert capsys.readouterr().err == ""


def test_ray_outlives_a_dead_worker(ray_cluster, tmp_path):
    def work(items):
        items = list(items)
        if "crash" in items or ("unlucky" in items and not (tmp_path / "once").exists()):
            (tmp_path / "once").touch() if "unlucky" in items else None
            os.kill(os.getpid(), signal.SIGKILL)
        return items

    done, lost = run(work, [["a", "crash", "b"], ["unlucky"]], executor="ray")
    assert done == ["a", "b", "unlucky"]
    assert lost == [Lost("crash", False, "its worker died, in each of 3 tries")]


def test_a_thread_that_was_given_up_records_nothing_when_it_wakes():
    woken, recorded, threads = threading.Event(), [], []

    def work(items):
        threads.append(threading.current_thread())
        recorded.extend([woken.wait() for _ in items])

    assert len(run(work, [["slow"]], item_seconds=0.1)[1]) == 1
    woken.set()
    threads[0].join()
    assert recorded == []


def test_threads_finish_the_items_in_hand_and_start_no_more():
    begun, recorded = threading.Event(), []

    def work(items):
        for item in items:
            begun.set()
            time.sleep(0.2)
            recorded.append(item)

    def batches():
        yield [1, 2]
        begun.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(work, batches(), workers=1)
    assert recorded == [1]


@pytest.mark.parametrize(
    ("asked", "seconds", "variable", "expected"),
    [
        ("auto", 5, None, False),
        ("auto", 500, None, True),
        ("auto", 5, "RAY_ADDRESS", True),
        ("auto", 5, "RAY_JOB_CONFIG_JSON_ENV_VAR", True),
        ("threads", 500, "RAY_ADDRESS", False),
        ("ray", 5, None, True),
    ],
)
def test_the_choice(monkeypatch, asked, seconds, variable, expected):
    if variable:
        monkeypatch.setenv(variable, "auto")
    assert is_for_ray(Limits(executor=asked), seconds) == expected


def test_a_later_pass_that_is_large_moves_to_ray(ray_cluster):
    with Pool(lambda: lambda _: os.getpid(), Limits()) as pool:
        assert list(pool.run([[0]])) == [os.getpid()]
        pool.expect(pools.WORTH_RAY_SECONDS + 1)
        assert list(pool.run([[0]])) != [os.getpid()]
