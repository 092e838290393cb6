"""A job's progress as Ray metrics, which a cluster's Prometheus collects with Ray's own."""

import time

import ray
from ray.util.metrics import Gauge

from pipelines.console import current_activity
from pipelines.provenance import submission_id

PUBLISH_SECONDS = 0.5
DESCRIPTIONS = {
    "work_done": "Steps, files or trials; for a catalog, bytes of its sources",
    "work_left": "In the unit of work_done",
    "work_per_second": "In the unit of work_done",
    "seconds_left": "At the pace so far",
    "failures": "Items that failed, or restarts of training",
}


class Gauges:
    """Ray exports only what was set since its last export, so `publish` is called all the time."""

    def __init__(self) -> None:
        self._job = submission_id() or ray.get_runtime_context().get_job_id()
        self._gauges = {
            name: Gauge(f"tsmnet_{name}", text, ("ray_job", "activity"))
            for name, text in DESCRIPTIONS.items()
        }
        self._published = 0.0

    def publish(self) -> None:
        now = current_activity()
        if not now or time.monotonic() - self._published < PUBLISH_SECONDS:
            return
        self._published = time.monotonic()
        values = {
            "work_done": now.done,
            "work_left": None if now.total is None else max(0, now.total - now.done),
            "work_per_second": now.per_second,
            "seconds_left": now.seconds_left,
            "failures": now.failures,
        }
        for name, value in values.items():
            if value is not None:
                self._gauges[name].set(value, {"ray_job": self._job, "activity": now.title})
