"""Everything that a release has stored must still open, whole."""

import hashlib
import io
import json
import shutil
import uuid
import zipfile
from contextlib import closing
from dataclasses import fields

import mlflow
import numpy as np
import pytest
import soundfile

from jobs.train import RECIPES
from pipelines.catalog.items import CatalogItem
from pipelines.catalog.planning.fingerprints import JobSettings, output_fingerprint, stored_text
from pipelines.data.corpus import Corpus
from pipelines.data.snapshots import Snapshot, Split, read_pins
from pipelines.data.trained_on import TrainedOn, read_trained_on
from pipelines.evaluate.gate import compare
from pipelines.evaluate.results import Results
from pipelines.storage import storage_path
from pipelines.storage.run_files import read_run
from pipelines.storage.tables import read_document, read_table
from pipelines.tracking import runs
from pipelines.tracking.model_source import resolve_model
from pipelines.train.driver.uploader import MetricsUploader
from pipelines.train.journal import History, read_events
from pipelines.train.recipe.reading import load_recipe, parse_recipe
from pipelines.train.worker.loop import Plan
from tests.pipelines.train.support import run_loop
from tests.support.archives import upload, zipped
from tests.support.audio import FIXTURES, tone
from tests.support.corpora import recording, shards
from tests.support.processes import contents
from tests.tsmnet.models.hybrid.test_held_notes import hats, lowest_level, note
from tsmnet import Stretcher
from tsmnet.errors import TsmnetError
from tsmnet.models.folder import files_digest, read_model_files
from tsmnet.models.loading import load_model
from tsmnet.quality.spectra import spectral_distance
from tsmnet.stretch.files.outputs import WriteOptions
from tsmnet.stretch.spec import Anchors, Ramp, StretchSpec


@pytest.fixture
def stored(request, tmp_path):
    """Version 1 of everything, with what a later version has in place of it."""
    folder = shutil.copytree(FIXTURES / "formats/v1", tmp_path / "stored")
    if (version := getattr(request, "param", "v1")) != "v1":
        for later in (FIXTURES / "formats" / version).iterdir():
            shutil.rmtree(folder / later.name, ignore_errors=True)
        shutil.copytree(FIXTURES / "formats" / version, folder, dirs_exist_ok=True)
    return storage_path(folder)


def in_every_version_of(name):
    versions = sorted(found.parent.name for found in FIXTURES.glob(f"formats/*/{name}"))
    return pytest.mark.parametrize("stored", versions, indirect=True)


def prepare_words(stored, source):
    return ["prepare", "folder", source, stored / "corpus", "--sample-rate", 8000]


@in_every_version_of("corpus")
def test_a_corpus_opens_and_needs_no_work(tsmnet, stored):
    corpus, before = Corpus.open(stored / "corpus"), contents(stored / "corpus")
    spans = corpus.spans("train", 2) + corpus.spans("validation", 2)
    samples = [sample for span in spans for sample in span.samples()]
    lengths = [soundfile.info(io.BytesIO(sample["flac"])).frames for sample in samples]
    assert lengths == [4800] * (5 + sum(corpus.manifest["origin"].to_pylist()))
    assert read_table(stored / "corpus/rejects.parquet")["reason"].to_pylist() == ["empty"]
    words = [*prepare_words(stored, stored / "audio.zip"), "--max-rejects", 0.2]
    assert "0 now, 6 already" in tsmnet(*words).out
    assert contents(stored / "corpus") == before


@in_every_version_of("snapshot.json")
def test_a_snapshot_still_reads_what_its_corpus_has_given_up(stored):
    snapshot = Snapshot.from_document(read_document(stored / "snapshot.json"), stored / "corpus")
    spans = [span for split in snapshot.splits.values() for span in split.spans]
    assert sum(len(span.samples()) for span in spans) == 7
    assert [pin.snapshot for pin in read_pins(stored / "corpus")] == [snapshot]


def test_a_version_1_corpus_grows_and_shrinks_and_its_run_resumes(tsmnet, stored, ray_cluster):
    recipe = read_document(stored / "gan/run.json")["recipe"]
    recipe["stages"][0]["steps"] = 3
    (stored / "recipe.yaml").write(json.dumps(recipe).encode())
    splits = {"mine": Split.of(Corpus.open(stored / "corpus"), "train")}
    copy = storage_path(shutil.copytree(stored.path / "gan", stored.path / "undisturbed"))
    expected = run_loop(Plan(parse_recipe(recipe, "gan"), copy, splits, splits))[0].model_weights

    more, before = upload(stored / "more", {"0.wav": recording(0)}), shards(stored.path / "corpus")
    assert "--append" in tsmnet(*prepare_words(stored, more), status=2).err
    tsmnet(*prepare_words(stored, more), "--append")
    assert before.items() < shards(stored.path / "corpus").items()
    with zipfile.ZipFile(stored.path / "audio.zip") as archive:
        (stored / "audio.zip").write(zipped({n: archive.read(n) for n in ("0.wav", "1.wav")}))
    assert "removed  3" in tsmnet(*prepare_words(stored, stored / "audio.zip"), "--prune").out

    data = ["--data", f"mine={stored / 'corpus'}", "--set", "runtime.cpus_per_worker=1"]
    resumed = tsmnet("train", stored / "recipe.yaml", *data, "--out", stored / "gan")
    assert "Resuming at step 2" in resumed.err
    for key, value in load_model(stored.path / "gan/model").weights.items():
        np.testing.assert_array_equal(value, expected[key])


@pytest.mark.parametrize(
    ("stored", "run", "best_by"),
    [
        ("v1", "gan", "mel_distance"),
        ("v1", "hybrid", "mel_distance"),
        ("v2", "gan", "stretch_distance"),
        ("v2", "hybrid", "stretch_distance"),
        ("v3", "gan", "stretch_distance"),
        ("v3", "hybrid", "stretch_distance"),
        ("v4", "hybrid", "stretch_distance"),
    ],
    indirect=["stored"],
)
def test_a_model_sounds_as_well_as_it_did_and_its_run_goes_on(stored, run, best_by):
    expected = np.load(stored.path / run / "expected.npz")
    output = Stretcher(stored.path / run / "model")(expected["audio"], 0.8, 8000)
    document = read_run(stored / run)
    if is_migrated := "began_in_version" in document:  # to another signal path
        now, then = (
            spectral_distance(*np.atleast_2d(expected["audio"], one), 0.8, 8000, 0)
            for one in (output, expected["output"])
        )
        assert now < then + 1  # these hardly trained, and lose the refiners when slowing
    else:
        np.testing.assert_allclose(output, expected["output"], atol=2e-3)
    recipe = document["recipe"]
    recipe["stages"][0]["steps"] = 3
    splits = {"mine": Split.of(Corpus.open(stored / "corpus"), "train")}
    plan = Plan(parse_recipe(recipe, run), stored / run, splits, splits)
    reached = plan.checkpoints.latest(pytest.fail).progress
    assert (reached.step, reached.best[0].measure) == (2, best_by)
    assert (reached.to_beat is None) == (is_migrated or best_by == "mel_distance")
    last = run_loop(plan)[0]
    assert last.progress.to_beat.measure == "stretch_distance"
    assert (
        last.progress.guard.steps,
        {float(v) for k, v in last.tensors.items() if k.endswith("/step")},
    ) == (1 if is_migrated else 3, {3})


@pytest.mark.parametrize("stored", ["v3"], indirect=True)
def test_a_runs_history_and_its_models_training_audio_open(stored):
    assert History(journal := stored / "gan/.tsmnet/journal").replay()
    assert {e["step"] for file in journal.walk() for e in read_events(journal / file.name)} == {
        0,
        2,
    }
    (content,) = read_trained_on(resolve_model(str(stored / "gan/model"))).values()
    digests = Corpus.open(stored / "corpus").split("train")["digest"].to_pylist()
    assert TrainedOn.parse(content, "gan").among([*digests, "other"]) == set(digests)


@in_every_version_of("hybrid")
def test_a_hybrid_keeps_its_digest_and_holds_a_note(stored):
    folder = stored / "hybrid/model"
    (checkpoint,) = (stored.path / "hybrid/checkpoints").iterdir()
    digests = {resolve_model(str(model)).digest for model in (folder, checkpoint)}
    assert digests == {files_digest(read_model_files(folder.path))}
    assert lowest_level(Stretcher(folder.path)(note(220) + hats(), 0.8, 44100), 220) > -2.5


@pytest.mark.parametrize("stored", ["v1", "v2", "v3"], indirect=True)
def test_an_old_hybrids_recipe_stands_for_the_built_in_ones(stored):
    run = stored / "hybrid"
    own = parse_recipe(read_run(run)["recipe"], "its own")
    (stored / "mine.yaml").write(b"base: hybrid")
    for name in ("hybrid", "live", "finetune", str(stored / "mine.yaml")):
        assert load_recipe(name, [], RECIPES, run) == own
    assert load_recipe("hybrid", [], RECIPES, stored / "new") != own


@pytest.mark.parametrize("stored", ["v2"], indirect=True)
def test_an_old_hybrids_command_resumes_it_and_still_does_after_that(tsmnet, stored, ray_cluster):
    words = ["train", "hybrid", "--data", stored / "corpus", "--out", stored / "hybrid"]
    words += ["--set", "stages.0.steps=3", "--set", "runtime.cpus_per_worker=1"]
    assert "Resuming at step 2" in tsmnet(*words).err
    assert json.loads((stored / "hybrid/run.json").read())["format_version"] == 4
    assert load_recipe("hybrid", [], RECIPES, stored / "hybrid").stages[0].steps == 3
    assert "finished" in tsmnet("status", stored / "hybrid").out.lower()


@in_every_version_of("catalog")
def test_a_ledger_still_vouches_for_its_outputs(tsmnet, stored, bucket):
    with zipfile.ZipFile(stored.path / "audio.zip") as archive:
        upload(bucket, {"0.wav": archive.read("0.wav")})
    words = ["--speed", 2, "--model", "wsola", "--dry-run"]
    assert (
        "0 files with wsola; 1 up to date"
        in tsmnet("stretch", bucket, stored / "catalog", *words).out
    )


@in_every_version_of("catalog")
def test_a_catalogs_fingerprint_is_the_stored_one(stored):
    with zipfile.ZipFile(stored.path / "audio.zip") as archive:
        content = archive.read("0.wav")
    stamp = f"{len(content)}-{hashlib.md5(content).hexdigest()}"
    item = CatalogItem("0.wav", "s3://anywhere/0.wav", StretchSpec(2.0), stamp=stamp)
    (row,) = read_table(stored / "catalog/.tsmnet/ledger.parquet").to_pylist()
    settings = JobSettings(resolve_model("wsola").digest, WriteOptions())
    assert output_fingerprint(item, settings) == row["fingerprint"]


def test_video_is_in_the_fingerprints_of_videos_alone():
    def with_and_without(name):
        item = CatalogItem(name, name, StretchSpec(0.8), stamp="1")
        options = WriteOptions(video=True), WriteOptions(), WriteOptions(video=False, gapless=False)
        return [output_fingerprint(item, JobSettings("digest", one)) for one in options]

    assert len(set(with_and_without("song.flac"))) == 1
    assert len(set(with_and_without("film.mkv"))) == 2


def test_every_kind_of_stretch_is_spelled_as_ledgers_have_it():
    anchors = Anchors((0.0, 1.0), (0.0, 1.5), in_samples=True)
    assert [
        stored_text(StretchSpec(seconds=3.0)),
        stored_text(StretchSpec(1.0, None, anchors, -2.0)),
        stored_text(StretchSpec(0.7, ramp=Ramp(1.0), loop=True)),
    ] == [
        "Change(speed=1.0, seconds=3.0, anchors=None, semitones=0.0)",
        "Change(speed=1.0, seconds=None, anchors=Anchors(source=(0.0, 1.0), output=(0.0, 1.5),"
        " in_samples=True), semitones=-2.0)",
        "Change(speed=0.7, seconds=None, anchors=None, semitones=0.0, ramp=(1.0, None), loop=True)",
    ]
    assert stored_text(StretchSpec(2.0, semitones=1.0, pace="speech", formants=True)) == (
        "Change(speed=2.0, seconds=None, anchors=None, semitones=1.0, pace='speech', formants=True)"
    )
    # Fields are spelled in this order, so a new one goes last.
    assert [field.name for field in fields(StretchSpec)][:8] == [
        "speed",
        "seconds",
        "anchors",
        "semitones",
        "ramp",
        "loop",
        "pace",
        "formants",
    ]


def test_a_report_and_its_ratings_open(tsmnet, stored):
    assert Results.read(stored / "report").mean("wsola", "spectral_db").count == 1
    verdict = compare(Results.read(stored / "report"), "wsola", "wsola")
    assert {"ripple", "pre-echo"} <= set(verdict.unmeasured)
    assert "4.00" in tsmnet("mos", stored / "report", stored / "made-up-ratings.json").out


def test_a_registered_version_loads_here_and_in_mlflow(tsmnet, stored):
    name, client = f"released-{uuid.uuid4().hex}", runs.client()
    client.create_registered_model(name)
    client.create_model_version(name, str(stored / "registered"))
    tsmnet("models", "export", f"models:/{name}/1", stored / "exported")
    traced = json.loads(tsmnet("models", "show", f"models:/{name}/1", "--json").out)
    assert (traced["version"], traced["code"]["digest"], traced["corpora"]) == (1, None, [])
    served = mlflow.pyfunc.load_model(f"models:/{name}/1").predict(tone(), {"speed": 2.0})
    assert served.shape == (1, 11025)
    np.testing.assert_array_equal(served, Stretcher(stored.path / "exported")(tone(), 2, 22050))


def test_metrics_that_mlflow_never_got_are_still_delivered(stored):
    run = runs.start_run("train", "released", {})
    with closing(MetricsUploader(stored / "journal", run)) as uploader:
        uploader.poll()
        assert uploader.drain(30)
    assert runs.client().get_run(run.id).data.metrics == {"stage": 0, "train/ar": 0.25}


@in_every_version_of("outcome.json")
def test_an_outcome_is_told(tsmnet, stored):
    (stored / "catalog/.tsmnet/outcome.json").write((stored / "outcome.json").read())
    facts = json.loads(tsmnet("status", stored / "catalog", "--json").out)
    assert (facts["state"], facts["error"]) == ("failed", "the disk is full")


@in_every_version_of("sweep.json")
def test_a_sweep_is_listed(tsmnet, stored):
    listed = json.loads(tsmnet("status", stored, "--json").out)["runs"]
    assert [(run["swept"]["seed"], run["state"] == "waiting") for run in listed] == [
        ("0", False),
        ("1", True),
    ]
    assert "waiting" in tsmnet("status", stored).out


def test_a_later_version_asks_for_an_upgrade(stored):
    file = stored / "corpus/corpus.json"
    file.write(file.read().replace(b'"format_version": 1', b'"format_version": 99'))
    with pytest.raises(TsmnetError, match="upgrade tsmnet"):
        Corpus.open(stored / "corpus")


@pytest.mark.parametrize("stored", ["v5"], indirect=True)
def test_a_labelled_corpus_and_a_labelled_catalog_open(tsmnet, stored):
    (span,) = Corpus.open(stored / "labelled/corpus").spans("train", 2)
    assert json.loads(span.samples()[0]["json"])["labels"]["words"] == [{"start": 0.25}]
    words = ["prepare", "folder", stored / "labelled/audio.zip", stored / "labelled/corpus"]
    before = contents(stored / "labelled/corpus")
    assert "0 now, 1 already" in tsmnet(*words).out
    assert contents(stored / "labelled/corpus") == before
    facts = json.loads(tsmnet("status", stored / "labelled/out", "--json").out)
    assert (facts["done"], facts["incomplete"]) == (2, 1)
