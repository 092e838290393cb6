"""Which failures of the workers are worth another start. The fault suite kills real ones."""

import dataclasses
from unittest.mock import Mock

import pytest
from ray.train import ControllerError
from ray.train.v2.api.exceptions import PreemptionError

from pipelines.storage import StorageError, storage_path
from pipelines.storage.base import OutageError
from pipelines.train.checkpoints import Progress
from pipelines.train.driver import launch, workers
from pipelines.train.driver.workers import WorkerError, explained
from tests.pipelines.train.support import make_plan
from tsmnet.errors import TsmnetError

DIED, SAVED_THEN_DIED = WorkerError("preempted"), WorkerError("preempted later")


@pytest.fixture
def fit_through(corpus, tmp_path, monkeypatch):
    plan = make_plan(corpus, storage_path(tmp_path), "runtime.max_failures=2")

    def fit(failures):
        def attempt(*_):
            if failures[:1] == [SAVED_THEN_DIED]:
                plan.checkpoints.save(plan.checkpoints.next_serial(), Progress(), {})
            if failures:
                raise failures.pop(0)

        monkeypatch.setattr(launch, "run_on_workers", attempt)
        monkeypatch.setattr(launch, "regain", lambda *_: None)
        launch.fit(plan, None, None)

    return fit


def test_each_new_checkpoint_starts_the_count_again(fit_through, capsys):
    fit_through([DIED, OutageError("no answer"), SAVED_THEN_DIED, DIED, SAVED_THEN_DIED])
    assert capsys.readouterr().err.count("going on from the last checkpoint") == 5


def test_a_run_that_gets_nowhere_stops(fit_through):
    failures = [DIED] * 4
    with pytest.raises(TsmnetError, match=r"preempted.*the same command resumes it"):
        fit_through(failures)
    assert len(failures) == 1


def test_an_error_that_no_restart_cures_is_reported_at_once(fit_through):
    with pytest.raises(StorageError, match="No space left"):
        fit_through([StorageError("No space left")])


def test_the_controllers_own_failure_is_shown():
    error = explained(ControllerError(ValueError("NCCL is not built in")))
    assert str(error) == "the workers could not start (ValueError: NCCL is not built in)"


def test_ray_retries_nothing_by_itself_and_a_preemption_is_ours_to_retry():
    budgets = dataclasses.asdict(workers.NO_RETRIES)
    assert {name: budgets[name] for name in budgets if "failure" in name} == {
        "max_failures": 0,
        "controller_failure_limit": 0,
        "max_preemption_failures": 0,
    }
    assert isinstance(workers.explained(PreemptionError(Mock())), workers.WorkerError)
