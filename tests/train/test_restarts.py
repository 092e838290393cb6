"""Which failures of the workers are worth another start. The fault suite kills real ones."""

import pytest

from pipelines.storage import StorageError, place
from pipelines.storage.place import OutageError
from pipelines.train import launch
from pipelines.train.checkpoints import Progress
from tests.train.support import make_plan
from tsmnet.errors import TsmnetError

DIED, SAVED_THEN_DIED = RuntimeError("preempted"), RuntimeError("preempted later")


@pytest.fixture
def fit_through(corpus, tmp_path, monkeypatch):
    plan = make_plan(corpus, place(tmp_path), "runtime.max_failures=2")

    def fit(failures):
        def attempt(*_):
            if failures[:1] == [SAVED_THEN_DIED]:
                plan.checkpoints.save(plan.checkpoints.next_serial(), Progress(), {})
            return failures.pop(0) if failures else None

        monkeypatch.setattr(launch, "_attempt", attempt)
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
