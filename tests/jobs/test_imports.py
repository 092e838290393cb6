import subprocess
import sys

IMPORT_EVERYTHING = """
import gc, importlib, os, pkgutil, sys
import mlflow, ray.train.torch, s3fs, numba, librosa, joblib, matplotlib  # not our doing

os.environ["MLFLOW_TRACKING_URI"] = "http://127.0.0.1:1"
before, sys.argv = (dict(os.environ), gc.get_threshold()), None
for package in ("tsmnet", "pipelines", "jobs"):
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        if not module.name.endswith("pyfunc_model"):  # a script that MLflow runs
            importlib.import_module(module.name)
assert (dict(os.environ), gc.get_threshold()) == before
os.environ["MLFLOW_TRACKING_URI"] = "http://127.0.0.1:2"
print(sys.modules["pipelines.tracking.runs"].tracking_uri())
"""


def test_importing_changes_nothing_and_reads_no_setting(monkeypatch):
    monkeypatch.delenv("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR")  # one that an entry point would set
    printed = subprocess.check_output([sys.executable, "-c", IMPORT_EVERYTHING], text=True)
    assert printed == "http://127.0.0.1:2\n"
