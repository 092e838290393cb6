"""Where a worker runs."""

import socket
from dataclasses import dataclass

import ray


@dataclass(frozen=True)
class Place:
    node: str  # Ray's id
    host: str
    gpu: str | None

    @classmethod
    def here(cls) -> "Place":
        gpu = next(map(str, ray.get_gpu_ids()), None)
        return cls(ray.get_runtime_context().get_node_id(), socket.gethostname(), gpu)

    def __str__(self) -> str:
        return f"{'' if self.gpu is None else f'GPU {self.gpu} of '}node {self.host}"
