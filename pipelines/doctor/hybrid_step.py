"""Whether a device takes the hybrid's training step, which needs more than convolutions."""

import math

import numpy as np
import torch

from pipelines.data.demo import tune
from tsmnet.errors import first_line
from tsmnet.training.hybrid.settings import HybridSettings
from tsmnet.training.learner import ComputeConfig, StepContext

TOLERANCE = 0.02  # of the loss; TF32 rounds, and a few of the losses count bins past a threshold
FIX = "use another build of torch there, or train the hybrid with `--set runtime.device=cpu`"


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
