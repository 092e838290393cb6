import os
import subprocess
import sys

import pytest


@pytest.mark.full
def test_jobs_that_start_at_once_on_a_new_named_store_all_connect(tmp_path):
    words = [sys.executable, "-c", "from pipelines.tracking import runs; runs.client()"]
    environment = os.environ | {"MLFLOW_TRACKING_URI": f"sqlite:///{tmp_path}/new/runs.db"}
    jobs = [subprocess.Popen(words, env=environment) for _ in range(3)]
    assert [job.wait() for job in jobs] == [0, 0, 0]
