"""Which failures of the workers are worth another start, and what is said of them."""

import dataclasses
from concurrent.futures import Future
from contextlib import nullcontext
from unittest.mock import Mock

import pytest
import torch
from ray.train import ControllerError, WorkerGroupError
from ray.train.v2.api.exceptions import PreemptionError

from pipelines.runtime.resources import Place
from pipelines.storage import StorageError, storage_path
from pipelines.train.checkpoints import Progress
from pipelines.train.driver import launch, workers
from pipelines.train.driver.failures import Member, PreemptedError, WorkerError, caught, explained
from pipelines.train.worker.notices import HAS_STEPPED
from tests.pipelines.train.support import make_plan
from tsmnet.errors import TsmnetError
from tsmnet.paths.base import OutageError

DIED, SAVED_THEN_DIED = WorkerError("lost its node"), WorkerError("lost it later")
DRAINED, STEP = object(), object()
MEMBERS = {rank: Member(Place("id", f"pod-{rank}", "0"), "T4", "") for rank in (0, 1)}


def out_of_memory(megabytes):
    text = f"CUDA out of memory. Tried to allocate {megabytes}.00 MiB. GPU 0 has 3.12 MiB free"
    return explained(WorkerGroupError("", {1: caught(torch.OutOfMemoryError(text))}), MEMBERS)


@pytest.fixture
def fit_through(corpus, tmp_path, monkeypatch):
    plan = make_plan(corpus, storage_path(tmp_path), "runtime.max_failures=2")

    def fit(events):
        def attempt(work, scale, board, name):
            stepped = events[:1] == [STEP] and events.pop(0)
            board.read = lambda key: key == HAS_STEPPED and stepped
            event, outcome = events.pop(0) if events else None, Future()
            if event is SAVED_THEN_DIED:
                plan.checkpoints.save(plan.checkpoints.next_serial(), Progress(), {})
            is_error = isinstance(event, Exception)
            outcome.set_exception(event) if is_error else outcome.set_result(event is None)
            return outcome

        monkeypatch.setattr(launch, "start_workers", attempt)
        monkeypatch.setattr(launch, "noticeboard", lambda: nullcontext(Mock()))
        monkeypatch.setattr(launch, "regain", lambda *_: None)
        launcher = launch.Launcher(plan, None, bool)
        launcher.fit(None)
        return launcher.plan.restarts

    return fit


def test_each_new_checkpoint_starts_the_count_again(fit_through, capsys):
    fit_through([DIED, OutageError("no answer"), SAVED_THEN_DIED, DIED, SAVED_THEN_DIED])
    assert capsys.readouterr().err.count("going on from the last checkpoint") == 5


def test_a_run_that_gets_nowhere_stops(fit_through):
    failures = [DIED] * 4
    with pytest.raises(TsmnetError, match=r"lost its node.*the same command resumes it"):
        fit_through(failures)
    assert len(failures) == 1


def test_drains_and_preemptions_spend_no_failures(fit_through):
    assert fit_through([DIED, DIED, *[DRAINED, PreemptedError("gone")] * 5]) == 12


def test_an_error_that_no_restart_cures_is_reported_at_once(fit_through):
    with pytest.raises(StorageError, match="No space left"):
        fit_through([StorageError("No space left")])


def test_the_same_error_twice_without_a_step_ends_the_run(fit_through, tmp_path):
    assert fit_through([out_of_memory(20), STEP, out_of_memory(20)]) == 2
    failures = [out_of_memory(20), out_of_memory(512), DIED]
    with pytest.raises(
        TsmnetError, match=r"rank 1 on GPU 0 of node pod-1.*lower batch\.size"
    ) as end:
        fit_through(failures)
    assert failures == [DIED] and "resumes" not in str(end.value)
    assert "Tried to allocate 512" in max((tmp_path / "errors").iterdir()).read_text()


def test_the_rank_at_fault_is_named_and_not_the_one_that_lost_it():
    nccl = "NCCL error in: ProcessGroupNCCL.cpp:3, unhandled system error\nmore\nLast error:\n"
    failures = {
        0: caught(RuntimeError("[pair.cc:5] Connection closed by peer [10.0.0.2]:7")),
        1: caught(torch.distributed.DistBackendError(f"{nccl}No room in /dev/shm")),
    }
    error = explained(WorkerGroupError("", failures), MEMBERS)
    assert str(error).startswith("rank 1 on GPU 0 of node pod-1 failed (DistBackendError: NCCL")
    assert "No room in /dev/shm" in str(error) and "closed by peer" in error.details


def test_the_controllers_own_failure_is_shown():
    error = explained(ControllerError(ValueError("NCCL is not built in")), {})
    assert str(error) == "the workers could not start (ValueError: NCCL is not built in)"


def test_ray_retries_nothing_by_itself_and_a_preemption_is_ours_to_retry():
    budgets = dataclasses.asdict(workers.NO_RETRIES)
    assert {name: budgets[name] for name in budgets if "failure" in name} == {
        "max_failures": 0,
        "controller_failure_limit": 0,
        "max_preemption_failures": 0,
    }
    assert isinstance(explained(PreemptionError(Mock()), {}), PreemptedError)
