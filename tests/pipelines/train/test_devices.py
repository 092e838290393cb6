"""Faults of GPUs and their workers, injected: no test has a GPU."""

import os
import signal
import socket
import sys
from functools import partial

import pytest
import torch

from pipelines.runtime.resources import Demand
from pipelines.storage import storage_path
from pipelines.train.driver.failures import WorkerError
from pipelines.train.driver.workers import run_on_workers
from pipelines.train.recipe.checks import harmful_changes
from pipelines.train.recipe.schema import Runtime
from pipelines.train.worker.device import set_up_compute
from pipelines.train.worker.loop import Trainer
from pipelines.train.worker.process_group import ProcessGroup
from tests.pipelines.train.support import make_plan
from tsmnet.errors import UsageError
from tsmnet.models import devices

WATCHDOG = "[Rank 1] Watchdog caught collective operation timeout: WorkNCCL(OpType=ALLREDUCE)"


@pytest.mark.parametrize(
    ("capability", "setting", "fix"),
    [
        ((7, 5), {"precision": "bfloat16"}, "runtime.precision=float32"),
        ((6, 0), {"compile": True}, "runtime.compile=false"),
        ((7, 0), {"compile": True}, None),
        ((8, 0), {"precision": "bfloat16", "compile": True}, None),
    ],
)
def test_what_a_card_is_too_old_for_is_refused(monkeypatch, capability, setting, fix):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: "Old Card")
    set_up = partial(set_up_compute, Runtime(**setting), ProcessGroup(), torch.device("cuda"))
    if fix:
        with pytest.raises(UsageError, match=f"Old Card.*{fix}"):
            set_up()
    else:
        assert set_up().device.type == "cuda"


def test_a_healthy_gpu_passes_its_trial_in_inference_mode(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with torch.inference_mode():
        assert devices.gpu_problem("cpu") is None


def test_a_batch_that_never_fitted_may_be_made_smaller(corpus, tmp_path):
    old, new = (make_plan(corpus, storage_path(tmp_path), f"batch.size={n}").recipe for n in (4, 2))
    assert harmful_changes(old, new, 0, has_stepped=False) == []
    assert harmful_changes(old, new, 0) == ["batch.size: 4 -> 2"]


@pytest.mark.full
@pytest.mark.parametrize(
    ("fault", "cause"), [("memory", "perhaps by the OOM killer"), ("watchdog", WATCHDOG)]
)
def test_a_dead_worker_is_named_with_its_node_and_cause(ray_cluster, fault, cause):
    def work(process_group, device):
        if process_group.rank == 1:
            print("last words" if fault == "memory" else WATCHDOG, file=sys.stderr, flush=True)
            os.kill(os.getpid(), signal.SIGKILL if fault == "memory" else signal.SIGABRT)
        process_group.all_agree(0)

    with pytest.raises(WorkerError) as failure:
        run_on_workers(work, Demand(2))
    assert str(failure.value).startswith(f"rank 1 on node {socket.gethostname()} died")
    assert cause in str(failure.value)
    assert ("last words" if fault == "memory" else WATCHDOG) in failure.value.details


@pytest.mark.full
def test_ranks_that_draw_unlike_weights_get_rank_zeros(ray_cluster, corpus, tmp_path):
    settings = ["guard.max_skipped=2", "stages.0.steps=2", "stages.1.steps=4"]
    plan = make_plan(corpus, storage_path(tmp_path), *settings)

    def work(process_group, device):
        seed, batches = torch.manual_seed, Trainer._batches
        torch.manual_seed = lambda number: seed(number + process_group.rank)  # another processor
        Trainer._batches = lambda self: (  # the second try gets a fresh discriminator
            batch
            * (float("nan") if (self.progress.stage, self.progress.tries < 2) == (1, 1) else 1)
            for batch in batches(self)
        )
        return Trainer(plan, process_group, device).run()

    assert run_on_workers(work, Demand(2))
    assert "a fresh discriminator" in plan.checkpoints.latest(print).progress.rollbacks[-1]
