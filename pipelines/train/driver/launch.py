"""Puts the training loop on the workers, starts them again when they fail, and stops them."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

import ray
import ray.train
import torch

from pipelines.console import note
from pipelines.provenance import Workers, report_workers
from pipelines.runtime.noticeboard import Noticeboard, noticeboard
from pipelines.runtime.resources import Demand
from pipelines.runtime.visibility import SharedPaths
from pipelines.storage import StorageError
from pipelines.tracking.system_metrics import sampling
from pipelines.train.driver.failures import PreemptedError, WorkerError
from pipelines.train.driver.workers import members, regain, start_workers
from pipelines.train.journal import read_state
from pipelines.train.worker.loop import Plan, Trainer
from pipelines.train.worker.notices import HAS_STEPPED, ORDER, SAVE, TRAIN, listening
from pipelines.train.worker.process_group import ProcessGroup
from tsmnet.errors import TsmnetError
from tsmnet.paths.base import OutageError
from tsmnet.text.secrets import without_secrets

STOP_SECONDS = 300  # for the last checkpoint; workers that hang must not keep the job alive


@dataclass
class Launcher:
    """Ray's own retries would repeat errors that no restart cures, and their count never starts
    over, so a week on preemptible nodes would use them up.
    """

    plan: Plan
    shared: SharedPaths
    on_interrupt: Callable[[], bool]  # says whether the workers may still write to the run
    sampled_run: tuple[str, str] | None = None  # its id and server, for the nodes' system metrics

    def fit(self, scale: Demand) -> None:
        """Returns when training has finished or diverged."""
        runtime = self.plan.recipe.runtime
        self.plan = replace(self.plan, restarts=read_state(self.plan.journal).get("restarts", 0))
        serial = self.plan.checkpoints.next_serial()
        failures = 0
        previous: Exception | None = None
        while True:
            with noticeboard() as board:
                try:
                    if self._attempt(scale, board):
                        return
                    note("A worker's node is being drained; the run has saved, and moves")
                    previous = None
                except (WorkerError, OutageError) as failure:
                    told = f"{failure}{self._keep_details(failure)}"
                    if isinstance(failure, WorkerError) and not board.read(HAS_STEPPED):
                        self._refuse_repeat(failure, previous, told)
                    before, serial = serial, self._next_serial() or serial
                    failures = 0 if serial > before else failures
                    failures += not isinstance(failure, PreemptedError)
                    if failures > runtime.max_failures:
                        message = f"training stopped: {told}; the same command resumes it"
                        raise TsmnetError(message) from None
                    note(f"warning: {told}; going on from the last checkpoint")
                    previous = failure
            self.plan = replace(self.plan, restarts=self.plan.restarts + 1)
            scale = regain(scale, runtime)

    def _attempt(self, scale: Demand, board: Noticeboard) -> bool:
        board.post(ORDER, TRAIN)
        work = partial(_train, self.plan, self.shared, self.sampled_run, board)
        outcome = start_workers(work, scale, board, name=self.plan.out.name)
        is_reported = False
        try:
            while not outcome.done():
                wait([outcome], 0.5)  # a lost lease interrupts only between two waits
                is_reported = is_reported or _report_workers(board, scale)
        except KeyboardInterrupt:
            self._stop(board, outcome)
            raise
        return outcome.result()

    def _stop(self, board: Noticeboard, outcome: Future[bool]) -> None:
        """Waits also for workers that have nothing to save, so that Ray is not shut down in use."""
        saves = self.on_interrupt() and board.read(HAS_STEPPED)
        board.post(ORDER, SAVE if saves else None)
        doing = "Saving a checkpoint" if saves else "Stopping the workers"
        note(f"{doing}; interrupt again to stop at once")
        has_ended = wait([outcome], STOP_SECONDS).done
        if saves and (not has_ended or outcome.exception()):
            note("warning: the workers could not save; the run resumes from the checkpoint before")

    def _refuse_repeat(self, failure: WorkerError, previous: Exception | None, told: str) -> None:
        if not failure.repeats(previous):
            return
        advice = "Once that is mended, the same command resumes it"
        if failure.is_out_of_memory:
            is_at_start = self.plan.checkpoints.listing()[-1].step == 0
            advice = (
                f"Memory is short: lower batch.size (now {self.plan.recipe.batch.size})"
                f"{'' if is_at_start else ' in a new --out'}, or share it among more --workers"
            )
        raise TsmnetError(f"training stopped, twice in a row before a step: {told}. {advice}")

    def _keep_details(self, failure: Exception) -> str:
        """In the run, because a pod's logs go with the pod. Says where."""
        if not isinstance(failure, WorkerError):
            return ""
        file = self.plan.out / "errors" / f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}.txt"
        with suppress(StorageError):
            file.write(without_secrets(failure.details).encode(errors="replace"))
            return f"; the whole error is in {file}"
        return ""

    def _next_serial(self) -> int | None:
        with suppress(OutageError):
            return self.plan.checkpoints.next_serial()
        return None


def _report_workers(board: Noticeboard, scale: Demand) -> bool:
    """Once all of them have started."""
    if len(started := members(board, scale)) < scale.workers:
        return False
    devices = frozenset(member.device for member in started.values())
    report_workers(Workers("ray", scale.workers, devices, ray.get_runtime_context().get_job_id()))
    return True


def _train(
    plan: Plan,
    shared: SharedPaths,
    sampled_run: tuple[str, str] | None,
    board: Noticeboard,
    process_group: ProcessGroup,
    device: torch.device,
) -> bool:
    shared.check_here()
    is_first_here = ray.train.get_context().get_local_rank() == 0
    node = f"rank-{process_group.rank}"
    sampled = sampling(*sampled_run, node) if sampled_run and is_first_here else nullcontext()
    with sampled, listening(board) as must_leave:
        stepped = partial(board.post, HAS_STEPPED, True)
        return Trainer(
            plan, process_group, device, must_leave=must_leave, on_first_step=stepped
        ).run()
