"""Short messages between a driver and its busy workers, through Ray's key-value store."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import ray
from ray.experimental import internal_kv

NAMESPACE = "tsmnet"


@dataclass(frozen=True)
class Noticeboard:
    token: str

    def post(self, key: str, value: Any) -> None:
        internal_kv._internal_kv_put(self._name(key), json.dumps(value), namespace=NAMESPACE)

    def read(self, key: str) -> Any:
        """None if nothing is posted there."""
        found = internal_kv._internal_kv_get(self._name(key), namespace=NAMESPACE)
        return json.loads(found or "null")

    def _name(self, key: str) -> str:
        return f"{self.token}/{key}"


@contextmanager
def noticeboard() -> Iterator[Noticeboard]:
    board = Noticeboard(uuid.uuid4().hex)
    try:
        yield board
    finally:
        with suppress(ray.exceptions.RayError):
            internal_kv._internal_kv_del(board.token, del_by_prefix=True, namespace=NAMESPACE)
