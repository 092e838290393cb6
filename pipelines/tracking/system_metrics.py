"""MLflow's system metrics, which it starts by itself only for runs of its fluent API."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def are_wanted() -> bool:
    from mlflow.environment_variables import MLFLOW_ENABLE_SYSTEM_METRICS_LOGGING

    return bool(MLFLOW_ENABLE_SYSTEM_METRICS_LOGGING.get())


@contextmanager
def sampling(run_id: str, tracking_uri: str, node: str | None = None) -> Iterator[None]:
    """Of this machine. A `node` is sampled because its driver found them wanted."""
    is_over = threading.Event()

    def sample() -> None:
        from mlflow.system_metrics.system_metrics_monitor import SystemMetricsMonitor

        with suppress(Exception):  # no state of the server may slow or end the job
            monitor = SystemMetricsMonitor(
                run_id, resume_logging=True, node_id=node, tracking_uri=tracking_uri
            )
            monitor.start()
            is_over.wait()
            monitor.finish()

    if not (node or are_wanted()):
        yield
        return
    (thread := threading.Thread(target=sample, name="system metrics", daemon=True)).start()
    try:
        yield
    finally:
        is_over.set()
        thread.join(2)
