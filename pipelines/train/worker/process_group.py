"""The workers of one run, and the little they say to each other."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import distributed

Value = TypeVar("Value")


@dataclass(frozen=True)
class ProcessGroup:
    rank: int = 0
    size: int = 1

    @property
    def is_rank_zero(self) -> bool:
        return self.rank == 0

    def all_reduce_mean(self, values: torch.Tensor) -> None:
        distributed.all_reduce(values)
        values /= self.size

    def broadcast(self, value: Value) -> Value:
        box = [value]
        if self.size > 1:
            distributed.broadcast_object_list(box)
        return box[0]

    def all_reduce_max(self, numbers: list[float], device: torch.device) -> list[float]:
        if self.size == 1:
            return numbers
        values = torch.tensor(numbers, dtype=torch.float32, device=device)
        distributed.all_reduce(values, distributed.ReduceOp.MAX)
        return values.tolist()

    def broadcast_weights(self, networks: Iterable[torch.nn.Module]) -> None:
        """For new networks: unlike processors draw unlike weights from one seed."""
        for network in networks if self.size > 1 else ():
            for tensor in network.state_dict().values():
                distributed.broadcast(tensor, 0)

    def all_agree(self, value: object) -> bool:
        values = [value] * self.size
        if self.size > 1:
            distributed.all_gather_object(values, value)
        return all(other == value for other in values)
