"""The distributed work. Internal: use it through the `tsmnet` command."""

from pipelines.environment import keep_clients_quiet

# Here, because Ray and MLflow read these settings when they are imported.
keep_clients_quiet()
