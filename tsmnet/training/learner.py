"""What a training loop needs of an architecture."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from tsmnet.models.base import Settings, Weights

Metrics = dict[str, float]
MODEL = "model"  # the network that is exported, and carried from stage to stage


@dataclass(frozen=True)
class ComputeConfig:
    """Where and how a learner computes."""

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    precision: Literal["float32", "bfloat16"] = "float32"
    compile: bool = False
    average: Callable[[Tensor], None] | None = None  # in place, over the workers

    @property
    def can_fuse(self) -> bool:
        """Whether torch has its optimisers in one kernel for the device."""
        return self.device.type != "meta"


@dataclass(frozen=True)
class StepContext:
    """All that varies between steps besides the batch. Learners hold no random state."""

    step: int
    steps: int
    seed: tuple[int, ...] = (0,)
    learning_rate_scales: Mapping[str, float] = field(default_factory=dict)  # by network

    def random(self) -> np.random.Generator:
        return np.random.default_rng([*self.seed, self.step])


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Networks built inside start the same on every worker."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield


def each_tensor(batch: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A batch is a tensor, or a named tuple or dict of batches and plain values."""
    if isinstance(batch, dict):
        return {key: each_tensor(value, change) for key, value in batch.items()}
    if isinstance(batch, tuple):
        return type(batch)(*(each_tensor(value, change) for value in batch))
    return change(batch) if isinstance(batch, Tensor) else batch


class Learner(ABC):
    """Networks, their optimisers, and one step of training."""

    def __init__(self, config: Settings, compute: ComputeConfig) -> None:
        self.config = config
        self.compute = compute
        self.networks: dict[str, nn.Module] = {}
        self.optimisers: dict[str, torch.optim.Optimizer] = {}

    def prepared(self, audio: Tensor, context: StepContext) -> Any:
        """The batch for a step, from (batch, 1, samples).

        A loader calls this ahead of the steps, on the CPU and on several threads. So it may not
        depend on the networks.
        """
        return audio

    @abstractmethod
    def step(self, batch: Any, context: StepContext) -> Metrics:
        """Learn from a prepared batch on the device. The metrics are the same on every worker."""

    @abstractmethod
    def validate(self, audio: Tensor) -> Metrics:
        """Measures of held-out crops, which are on the CPU."""

    def on_device(self, batch: Any) -> Any:
        return each_tensor(batch, lambda one: one.to(self.compute.device, non_blocking=True))

    def reset_discriminator(self, seed: int) -> None:  # noqa: B027
        """Start the discriminator afresh, if there is one."""

    def weights(self) -> Weights:
        return {k: v.cpu().numpy().copy() for k, v in self.networks[MODEL].state_dict().items()}

    def load_weights(self, weights: Weights) -> None:
        self.networks[MODEL].load_state_dict({k: torch.tensor(v) for k, v in weights.items()})

    def state(self) -> dict[str, np.ndarray]:
        """Every tensor of the networks and optimisers, by name."""
        tensors: dict[str, Tensor] = {}
        for name, network in self.networks.items():
            tensors |= {f"{name}/{key}": value for key, value in network.state_dict().items()}
            for key, parameter in network.named_parameters():
                moments = self.optimisers[name].state.get(parameter, {})
                tensors |= {f"optimiser/{name}/{key}/{k}": v for k, v in moments.items()}
        return {key: value.cpu().contiguous().numpy() for key, value in tensors.items()}

    def load_state(self, state: Weights) -> None:
        for name, network in self.networks.items():
            network.load_state_dict(_tensors(state, f"{name}/"))
            keys = (key for key, _ in network.named_parameters())
            moments = {i: _tensors(state, f"optimiser/{name}/{key}/") for i, key in enumerate(keys)}
            optimiser = self.optimisers[name]
            optimiser.load_state_dict(
                optimiser.state_dict() | {"state": {i: m for i, m in moments.items() if m}}
            )

    def _autocast(self) -> Any:
        if self.compute.precision == "float32":
            return nullcontext()
        return torch.autocast(self.compute.device.type, torch.bfloat16)

    def _update(
        self,
        name: str,
        loss: Tensor,
        measures: Mapping[str, Tensor],
        *,
        learning_rate: float,
        max_norm: float | None = None,
    ) -> Metrics:
        """One optimiser step, or none (`skipped`) if anything is not finite on any worker."""
        parameters = list(self.networks[name].parameters())
        optimiser = self.optimisers[name]
        gradients = [g.contiguous() for g in torch.autograd.grad(loss, parameters)]
        values = torch.stack([value.detach().float() for value in measures.values()])
        if self.compute.average:
            # The measures travel with the gradients: one all-reduce for each network and step.
            flat = torch.cat([*(gradient.flatten() for gradient in gradients), values])
            self.compute.average(flat)
            *parts, values = flat.split([*(p.numel() for p in parameters), len(values)])
            gradients = [part.view_as(p) for part, p in zip(parts, parameters, strict=True)]
        norm = torch.nn.utils.get_total_norm(gradients)
        numbers = torch.cat([values, norm[None]]).tolist()
        is_finite = bool(np.isfinite(numbers).all())
        if is_finite:
            for parameter, gradient in zip(parameters, gradients, strict=True):
                parameter.grad = gradient
            if max_norm:
                torch.nn.utils.clip_grads_with_norm_(parameters, max_norm, norm)
            optimiser.param_groups[0]["lr"] = learning_rate
            optimiser.step()
            optimiser.zero_grad()
        names = [*measures, f"{name}_gradient_norm"]
        return dict(zip(names, numbers, strict=True)) | {"skipped": float(not is_finite)}


def _tensors(state: Weights, prefix: str) -> dict[str, Tensor]:
    chosen = (key for key in state if key.startswith(prefix))
    return {key.removeprefix(prefix): torch.tensor(state[key]) for key in chosen}
