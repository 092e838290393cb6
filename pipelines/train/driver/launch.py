"""Puts the training loop on the workers, and starts them again when they fail."""

from functools import partial

import torch

from pipelines.console import note
from pipelines.runtime.resources import Demand
from pipelines.runtime.visibility import SharedPaths
from pipelines.storage.base import OutageError
from pipelines.train.driver.scale import regain
from pipelines.train.driver.workers import WorkerError, run_on_workers
from pipelines.train.worker.loop import Plan, Trainer
from pipelines.train.worker.process_group import ProcessGroup
from tsmnet.errors import TsmnetError


def fit(plan: Plan, scale: Demand, shared: SharedPaths) -> None:
    """Returns when training has finished or diverged.

    Ray's own retries would repeat errors that no restart cures, and their count never starts
    over, so a week on preemptible nodes would use them up.
    """
    failures = 0
    serial = plan.checkpoints.next_serial()
    while True:
        try:
            return run_on_workers(partial(_train, plan, shared), scale)
        except (WorkerError, OutageError) as failure:
            before = serial
            serial = _next_serial(plan) or serial
            failures = 1 if serial > before else failures + 1
            if failures > plan.recipe.runtime.max_failures:
                message = f"training stopped: {failure}; the same command resumes it"
                raise TsmnetError(message) from None
            note(f"warning: {failure}; going on from the last checkpoint")
        regain(scale, plan.recipe.runtime)


def _next_serial(plan: Plan) -> int | None:
    try:
        return plan.checkpoints.next_serial()
    except OutageError:
        return None


def _train(
    plan: Plan, shared: SharedPaths, process_group: ProcessGroup, device: torch.device
) -> None:
    shared.check_here()
    Trainer(plan, process_group, device).run()
