"""The distributed work. Internal: use it through the `tsmnet` command."""

import gc

from pipelines.environment import keep_clients_quiet

# Here, because Ray and MLflow read these settings when they are imported.
keep_clients_quiet()
# Fewer full collections: they take a fifth of the time that a job or a worker spends importing.
gc.set_threshold(*gc.get_threshold()[:2], 1000)
