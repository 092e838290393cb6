"""Real training steps on a worker: whether its device can take them, and how long a run takes."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import safetensors.numpy
import torch

from pipelines.data.demo import tune
from pipelines.train.recipe.schema import Recipe
from pipelines.train.worker.device import peak_gpu_memory, peak_memory, set_up_compute
from pipelines.train.worker.process_group import ProcessGroup
from pipelines.train.worker.validation import Validator
from tsmnet.errors import first_line
from tsmnet.training.hybrid.settings import HybridSettings
from tsmnet.training.learner import ComputeConfig, StepContext

WARM_UP_STEPS = 2
MEASURED_SECONDS = 10
LEAST_STEPS = 3
TOLERANCE = 0.02  # of the loss; TF32 rounds, and a few of the losses count bins past a threshold
FIX = "use another build of torch there, or train the hybrid with `--set runtime.device=cpu`"


@dataclass(frozen=True)
class Timing:
    """In seconds and bytes."""

    first_step: float  # from building the networks on; it compiles and tunes
    step: float
    all_reduce_share: float  # of a step, with the wait for the slowest worker
    checkpoint: float  # with its validation, and without its write
    first_checkpoint: float  # it also loads code and measures the baseline
    samples: float
    checkpoint_size: int
    memory: int
    gpu_memory: int | None
    elapsed: float  # all of the above, on the worker

    def whole_run(self, recipe: Recipe, *, start: float, write: float) -> float:
        """Without rollbacks. `start` is the job's start-up, and `write` a checkpoint's."""
        total = start + max(0, self.first_checkpoint - self.checkpoint)
        for number, stage in enumerate(recipe.stages):
            checkpoints = math.ceil(stage.steps / recipe.checkpoint_interval(number))
            samples = math.ceil(checkpoints / recipe.validation.samples_every)
            total += self.checkpoint + self.first_step + (stage.steps - 1) * self.step
            total += checkpoints * (self.checkpoint + write) + samples * self.samples
        return total


def time_recipe(recipe: Recipe, process_group: ProcessGroup, device: torch.device) -> Timing:
    """On synthetic tunes: what a step costs does not depend on the audio."""
    began = time.monotonic()
    random = np.random.default_rng(0)
    audio = tune(random, drums=True, voice=True).astype(np.float32)

    def draw(count: int, samples: int) -> np.ndarray:
        starts = random.integers(len(audio), size=(count, 1, 1))
        return audio.take(starts + np.arange(samples), mode="wrap")

    def step(number: int) -> None:
        batch = draw(math.ceil(recipe.batch.size / process_group.size), recipe.batch.samples)
        context = StepContext(number, recipe.stages[0].steps)
        learner.step(learner.on_device(learner.prepared(torch.from_numpy(batch), context)), context)

    averaging = list[float]()

    def timed_average(values: torch.Tensor) -> None:
        values[-1].item()  # reading a number waits for the GPU
        started = time.monotonic()
        process_group.all_reduce_mean(values)
        values[-1].item()
        averaging.append(time.monotonic() - started)

    def checkpoint() -> int:
        validator.measure(learner)
        return len(safetensors.numpy.save(learner.state()))

    started = time.monotonic()
    compute = set_up_compute(recipe.runtime, process_group, device)
    if compute.average:
        compute = replace(compute, average=timed_average)
    learner = recipe.learner(compute, recipe.seed)
    step(0)
    first_step = time.monotonic() - started
    for number in range(1, WARM_UP_STEPS):
        step(number)
    averaging.clear()
    started = time.monotonic()
    seconds = _seconds_a_step(step, process_group)
    all_reduce_share = sum(averaging) / (time.monotonic() - started)
    validator = Validator(recipe, draw)
    started = time.monotonic()
    size = checkpoint()
    first_checkpoint = time.monotonic() - started
    return Timing(
        first_step=first_step,
        step=seconds,
        all_reduce_share=all_reduce_share,
        checkpoint=_timed(checkpoint),
        first_checkpoint=first_checkpoint,
        samples=_timed(lambda: validator.samples(learner)),
        checkpoint_size=size,
        memory=peak_memory(),
        gpu_memory=peak_gpu_memory(device),
        elapsed=time.monotonic() - began,
    )


def _seconds_a_step(step: Callable[[int], None], process_group: ProcessGroup) -> float:
    """A step ends by reading its metrics, so a GPU has finished it by then."""
    started = time.monotonic()
    steps = 0
    # Rank 0's clock decides, or one worker would be left waiting in an all-reduce.
    while steps < LEAST_STEPS or process_group.broadcast(
        time.monotonic() - started < MEASURED_SECONDS
    ):
        step(WARM_UP_STEPS + steps)
        steps += 1
    return (time.monotonic() - started) / steps


def _timed(work: Callable[[], object]) -> float:
    started = time.monotonic()
    work()
    return time.monotonic() - started


def hybrid_step_problem(device: str) -> str | None:
    """An adversarial step, held against the same step on the CPU."""
    try:
        found, expected = _loss(device), _loss("cpu")
    except RuntimeError as error:
        return f"the hybrid's step fails ({first_line(error)}); {FIX}"
    if not math.isclose(found, expected, rel_tol=TOLERANCE):
        return f"the hybrid's step has a loss of {found:.4g}, and {expected:.4g} on a CPU; {FIX}"
    return None


def _loss(device: str) -> float:
    from tsmnet.training.hybrid.adversarial import AdversarialLearner  # slow to import

    learner = AdversarialLearner(HybridSettings(), ComputeConfig(torch.device(device)), 0)
    audio = tune(np.random.default_rng(0), drums=True, voice=True).astype(np.float32)
    context = StepContext(1, 2)
    batch = learner.prepared(torch.from_numpy(audio).expand(2, 1, -1), context)
    metrics = learner.step(learner.on_device(batch), context)
    return math.nan if metrics["skipped"] else metrics["loss"]
