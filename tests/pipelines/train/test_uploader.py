"""The journal's way to the real embedded MLflow, with an outage put in between."""

from contextlib import closing

import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from pipelines.storage import storage_path
from pipelines.tracking import runs
from pipelines.train.driver.uploader import MetricsUploader
from pipelines.train.journal import JournalWriter


@pytest.mark.parametrize("lost", ["request", "reply"])
def test_an_outage_neither_loses_nor_repeats_a_metric(tmp_path, monkeypatch, capsys, lost):
    folder, run = storage_path(tmp_path), runs.start_run("train", "outage", {})
    journal, log_batch = JournalWriter(folder), MlflowClient.log_batch
    for step in range(1, 21):
        journal.add("metrics", step, values={"train/ar": 1 / step})
    journal.flush()

    def failing(*arguments):
        if lost == "reply":
            log_batch(*arguments)
        raise MlflowException("connection refused")

    with closing(MetricsUploader(folder, run)) as uploader:
        with monkeypatch.context() as outage:
            outage.setattr(MlflowClient, "log_batch", failing)
            assert len(uploader.poll()) == 20
            assert not uploader.drain(0.2)
        assert "will be sent later" in capsys.readouterr().err
        assert list(folder.walk())
        assert uploader.drain(30)
    history = runs.client().get_metric_history(run.id, "train/ar")
    assert sorted(metric.step for metric in history) == list(range(1, 21))
    assert not list(folder.walk())
