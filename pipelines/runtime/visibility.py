"""Whether a node sees the same local paths as the driver."""

import json
import os
import socket
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pipelines.storage import LocalPath, StorageError, StoragePath, lease_file
from tsmnet.errors import UsageError

PROBE_SECONDS = 60


@dataclass(frozen=True)
class SharedPaths:
    """A node may have its own folder of the same name, so each path is known by a file in it."""

    driver_node: str
    landmarks: dict[str, str]

    @classmethod
    def of(cls, folders: Iterable[StoragePath]) -> "SharedPaths":
        local = (folder for folder in folders if isinstance(folder, LocalPath))
        return cls(_this_node(), {folder.url: _landmark(folder).url for folder in local})

    def check_here(self) -> None:
        """For each worker as it starts, because an autoscaler adds nodes in mid-job."""
        if _this_node() == self.driver_node:
            return
        for path, landmark in self.landmarks.items():
            if not os.path.lexists(landmark):
                raise UsageError(
                    f"{path} is a local path that node {socket.gethostname()} cannot see;"
                    " use s3://, or a file system that every node mounts at that path"
                )

    def check_running_nodes(self) -> None:
        """Before any work, so that the job does not get halfway on the nodes that do see them."""
        if not self.landmarks:
            return
        probe = ray.remote(num_cpus=0)(_objection)
        others = {node["NodeID"] for node in ray.nodes() if node["Alive"]} - {self.driver_node}
        pins = [NodeAffinitySchedulingStrategy(node, soft=False) for node in others]
        for answer in [probe.options(scheduling_strategy=pin).remote(self) for pin in pins]:
            with suppress(ray.exceptions.RayError):  # a node that is leaving does no work either
                if objection := ray.get(answer, timeout=PROBE_SECONDS):
                    raise objection


def _objection(paths: SharedPaths) -> UsageError | None:
    try:
        paths.check_here()
    except UsageError as error:
        return error
    return None


def _this_node() -> str:
    return str(ray.get_runtime_context().get_node_id())


def _landmark(folder: StoragePath) -> StoragePath:
    """A file that lasts as long as the job: its own lease on a destination, or any source."""
    with suppress(StorageError, ValueError):
        # Another job's lease, such as that of a prepare on our corpus, goes when that job ends.
        if json.loads(lease_file(folder).read_if_present() or "{}").get("pid") == os.getpid():
            return lease_file(folder)
    entry = next(folder.walk(), None)
    return folder / entry.name if entry else folder
