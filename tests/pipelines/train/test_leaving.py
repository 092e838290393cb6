"""Checkpoints between the regular ones: by the clock, and when the workers must leave."""

import itertools
import time

import numpy as np
import pytest
import torch

from pipelines.storage import storage_path
from pipelines.train.journal import read_events, read_state
from pipelines.train.worker import loop
from pipelines.train.worker.process_group import ProcessGroup
from tests.pipelines.train.support import make_plan, run_loop

ONE_STAGE = "stages=[{name: only, data: fma, steps: %d}]"


@pytest.fixture(autouse=True)
def without_onednn(monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)


def leave_after(plan, steps):
    asked = itertools.count(1)
    cpu = torch.device("cpu")
    return loop.Trainer(plan, ProcessGroup(), cpu, must_leave=lambda: next(asked) >= steps).run()


def events(plan, kind):
    found = (e for entry in plan.journal.walk() for e in read_events(plan.journal / entry.name))
    return [event for event in found if event["kind"] == kind]


def test_stops_and_the_clock_change_no_weight_even_across_a_rollback(corpus, tmp_path, monkeypatch):
    real = loop.Trainer._batches

    def poisoned(self):
        for step, batch in enumerate(real(self), self.progress.step):
            yield batch * float("nan") if step >= 17 and not self.progress.tries else batch

    monkeypatch.setattr(loop.Trainer, "_batches", poisoned)
    settings = [ONE_STAGE % 20, "recovery.lookback=1", "guard.max_skipped=2"]
    expected, [alarm] = run_loop(make_plan(corpus, storage_path(tmp_path / "clean"), *settings))
    assert "back to step 10" in alarm["action"]
    plan = make_plan(corpus, storage_path(tmp_path / "run"), *settings, "checkpoints.minutes=1e-9")
    assert not leave_after(plan, 13)
    assert [(c.step, c.is_interim) for c in plan.checkpoints.listing()] == [
        (0, False),
        (10, False),
        (13, True),
    ]
    assert [event["step"] for event in events(plan, "checkpoint")] == [*range(1, 14)]
    last, _ = run_loop(plan)
    for key, value in expected.tensors.items():
        np.testing.assert_array_equal(last.tensors[key], value)


def test_the_pace_outlives_a_restart_and_a_slow_loader_shows(corpus, tmp_path, monkeypatch):
    plan = make_plan(corpus, storage_path(tmp_path), ONE_STAGE % 400, "runtime.log_every=2")
    assert plan.recipe.checkpoints.minutes == 10
    clock, real = [0.0], loop.prefetch

    def slow(batches, depth):
        clock[0] += 500  # a start loads and compiles
        for batch in real(batches, depth):
            clock[0] += 1
            yield batch

    monkeypatch.setattr(loop, "prefetch", slow)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    for steps in (5, 3):
        leave_after(plan, steps)
        assert read_state(plan.journal)["steps_per_second"] == 1
    assert sum(steps for steps, _ in read_state(plan.journal)["pace"]) == 5
    values = events(plan, "metrics")[-1]["values"]
    assert values["train/data_wait_share"] == 1 and 0.1 < values["train/peak_memory_gb"] < 100
