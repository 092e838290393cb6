"""Makes a learner's batches from crops, ahead of its steps."""

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from tsmnet.training.learner import Learner, StepContext, each_tensor


def loaded(
    crops: Iterable[np.ndarray], learner: Learner, first: StepContext, *, pins: bool
) -> Iterator[Any]:
    """In the order of the steps. Beside a GPU, each of the worker's cores makes one at a time."""
    is_for_gpu = learner.compute.device.type == "cuda"
    threads = torch.get_num_threads() if is_for_gpu else 1

    def prepare(audio: np.ndarray, step: int) -> Any:
        batch = learner.prepared(torch.from_numpy(audio), replace(first, step=step))
        return each_tensor(batch, torch.Tensor.pin_memory) if pins and is_for_gpu else batch

    pending = deque[Future[Any]]()
    with ThreadPoolExecutor(threads, "loader") as pool:
        for step, audio in enumerate(crops, first.step):
            pending.append(pool.submit(prepare, audio, step))
            if len(pending) >= threads:
                yield pending.popleft().result()
        yield from (batch.result() for batch in pending)
