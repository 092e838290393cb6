"""Everything that a release has stored must still open, whole."""

import io
import shutil
import uuid
import zipfile
from contextlib import closing

import mlflow
import numpy as np
import pytest
import soundfile

from pipelines import tracking
from pipelines.corpus import Corpus
from pipelines.evaluate.results import Results
from pipelines.storage import place
from pipelines.tables import read_document, read_table
from pipelines.train.courier import Courier
from pipelines.train.crops import Split
from pipelines.train.loop import Plan
from pipelines.train.recipe_file import parse_recipe
from tests.support.archives import upload
from tests.support.audio import FIXTURES, tone
from tests.support.processes import contents
from tests.train.support import run_loop
from tsmnet import Stretcher
from tsmnet.errors import TsmnetError


@pytest.fixture(params=sorted((FIXTURES / "formats").iterdir()), ids=lambda folder: folder.name)
def stored(request, tmp_path):
    return place(shutil.copytree(request.param, tmp_path / "stored"))


def test_a_corpus_opens_and_needs_no_work(tsmnet, stored):
    corpus, before = Corpus.open(stored / "corpus"), contents(stored / "corpus")
    spans = corpus.spans("train", 2) + corpus.spans("validation", 2)
    samples = [sample for span in spans for sample in span.samples()]
    assert [soundfile.info(io.BytesIO(sample["flac"])).frames for sample in samples] == [4800] * 5
    assert read_table(stored / "corpus/rejects.parquet")["reason"].to_pylist() == ["empty"]
    words = ["--sample-rate", 8000, "--max-rejects", 0.2]
    assert (
        "0 now, 6 already"
        in tsmnet("prepare", "folder", stored / "audio.zip", stored / "corpus", *words).out
    )
    assert contents(stored / "corpus") == before


@pytest.mark.parametrize("run", ["gan", "hybrid"])
def test_a_model_sounds_as_it_did_and_its_run_goes_on(stored, run):
    expected = np.load(stored.path / run / "expected.npz")
    output = Stretcher(stored.path / run / "model")(expected["audio"], 0.8, 8000)
    np.testing.assert_allclose(output, expected["output"], atol=2e-3)
    recipe = read_document(stored / run / "run.json")["recipe"]
    recipe["stages"][0]["steps"] = 3
    splits = {"mine": Split.of(Corpus.open(stored / "corpus"), "train")}
    plan = Plan(parse_recipe(recipe, run), stored / run, splits, splits)
    assert plan.checkpoints.latest(pytest.fail).progress.step == 2
    last = run_loop(plan)[0]
    assert (
        last.progress.guard.steps,
        {float(v) for k, v in last.tensors.items() if k.endswith("/step")},
    ) == (3, {3})


def test_a_ledger_still_vouches_for_its_outputs(tsmnet, stored, bucket):
    with zipfile.ZipFile(stored.path / "audio.zip") as archive:
        upload(bucket, {"0.wav": archive.read("0.wav")})
    words = ["--speed", 2, "--model", "wsola", "--dry-run"]
    assert (
        "0 files with wsola; 1 up to date"
        in tsmnet("stretch", bucket, stored / "catalog", *words).out
    )


def test_a_report_and_its_ratings_open(tsmnet, stored):
    assert Results.read(stored / "report").mean("wsola", "spectral_db").count == 1
    assert "4.00" in tsmnet("mos", stored / "report", stored / "made-up-ratings.json").out


def test_a_registered_version_loads_here_and_in_mlflow(tsmnet, stored):
    name, client = f"released-{uuid.uuid4().hex}", tracking.client()
    client.create_registered_model(name)
    client.create_model_version(name, str(stored / "registered"))
    tsmnet("models", "export", f"models:/{name}/1", stored / "exported")
    served = mlflow.pyfunc.load_model(f"models:/{name}/1").predict(tone(), {"speed": 2.0})
    assert served.shape == (1, 11025)
    np.testing.assert_array_equal(served, Stretcher(stored.path / "exported")(tone(), 2))


def test_metrics_that_mlflow_never_got_are_still_delivered(stored):
    run = tracking.start_run("train", "released", {})
    with closing(Courier(stored / "journal", run)) as courier:
        courier.poll()
        assert courier.drain(30)
    assert tracking.client().get_run(run.id).data.metrics == {"stage": 0, "train/ar": 0.25}


def test_a_later_version_asks_for_an_upgrade(stored):
    file = stored / "corpus/corpus.json"
    file.write(file.read().replace(b'"format_version": 1', b'"format_version": 99'))
    with pytest.raises(TsmnetError, match="upgrade tsmnet"):
        Corpus.open(stored / "corpus")
