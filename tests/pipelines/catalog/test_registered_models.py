import re

import mlflow
import numpy as np
import pytest

from pipelines.storage import storage_path
from tests.pipelines.catalog.test_catalog import ledger
from tests.support.archives import upload
from tests.support.audio import AUTHORS, encoded, noise, tone
from tsmnet import Stretcher, TsmnetError


def test_a_model_is_registered_although_the_jobs_folder_is_gone(tsmnet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tmp_path.rmdir()
    assert "models:/homeless/1" in tsmnet("models", "import", "wsola", "homeless").out


def test_the_registry_from_import_to_a_pinned_catalog(tsmnet, tmp_path, bucket):
    assert "models:/mine/1" in tsmnet("models", "import", AUTHORS / "1024x", "mine").out
    assert "models:/mine/2" in tsmnet("models", "import", "wsola", "mine").out
    assert (
        "aliases: none"
        in tsmnet("models", "export", "models:/mine@live", tmp_path / "x", status=1).err
    )
    tsmnet("models", "promote", "models:/mine/1", "live")
    assert re.search(r"models:/mine/1 .* @live", tsmnet("models", "list").out)
    tsmnet("models", "export", "models:/mine@live", bucket)
    tsmnet("models", "export", bucket, tmp_path / "copy")
    expected = Stretcher(AUTHORS / "1024x")(noise(), 0.8, 22050)
    np.testing.assert_array_equal(Stretcher(tmp_path / "copy")(noise(), 0.8, 22050), expected)
    served = mlflow.pyfunc.load_model("models:/mine@live")
    np.testing.assert_array_equal(
        served.predict(noise(), {"speed": 0.8, "sample_rate": 22050}), expected
    )
    with pytest.raises(TypeError, match="sample_rate"):
        served.predict(noise(), {"speed": 0.8})

    source, dest = (
        upload(storage_path(tmp_path / "in"), {"a.wav": encoded(tone(1, 44100), 44100)}),
        storage_path(tmp_path / "out"),
    )
    words = ["stretch", source, dest, "--speed", 0.5, "--speed", 2, "--model", "models:/mine@live"]
    assert tsmnet(*words).out.count("works at 22,050 Hz") == 1
    versions = {name: row["model_version"] for name, row in ledger(dest).items()}
    assert versions == {"0.5x/a.wav": "models:/mine/1", "2x/a.wav": "models:/mine/1"}
    tsmnet("models", "promote", "models:/mine/2", "live")
    tsmnet(*words)
    assert {row["model_version"] for row in ledger(dest).values()} == {"models:/mine/2"}


def test_an_export_is_not_named_as_another_format(tsmnet, tmp_path):
    assert "folder" in tsmnet("models", "export", "hybrid", tmp_path / "x.onnx", status=2).err
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize("name", ["models:/tiny/1", "s3://bucket/model"])
def test_the_library_says_how_to_fetch_a_model(name):
    with pytest.raises(TsmnetError, match=f"tsmnet models export {name} FOLDER"):
        Stretcher(name)
