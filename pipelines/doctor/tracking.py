"""Whether MLflow answers as jobs need it to. Only reads, because a deleted run stays stored."""

import os

from pipelines.doctor.findings import Findings
from pipelines.tracking import registry, runs
from tsmnet.errors import TsmnetError
from tsmnet.text.secrets import without_secrets

FIX = (
    "start the server, or correct MLFLOW_TRACKING_URI and its credentials; unset, it means a store"
    " in TSMNET_HOME"
)


def check_tracking(findings: Findings) -> None:
    with findings.checking("MLflow", FIX):
        runs.refuse_vanishing_store()
        shown = without_secrets(runs.tracking_uri())
        if (file := runs.sqlite_file()) and not file.exists():
            nearest = next(folder for folder in file.parents if folder.exists())
            if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
                raise TsmnetError(f"cannot make the store {file}: {nearest} is no writable folder")
            findings.ok("MLflow", f"the first job will make the store at {shown}")
            return
        registry.check_usable("doctor")
        with runs.explained("list the experiments"):
            runs.client().search_experiments(max_results=1)
        findings.ok("MLflow", f"tracking and the registry answer at {shown}")
