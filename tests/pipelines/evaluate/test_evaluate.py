import json
import shutil
import sys

import pytest

from pipelines.data.snapshots import read_pins
from pipelines.evaluate import gate
from pipelines.evaluate.report import draw_plots
from pipelines.evaluate.results import Results, judgements, verdicts
from pipelines.storage import storage_path
from pipelines.tracking import registry, runs
from tests.support.audio import tone, write
from tests.support.loops import drum_loops


def test_rows_go_to_parquet_and_the_summary_to_mlflow(report):
    results = Results.read(storage_path(report))
    assert len(results.rows) == 12 * 3 * 2 and len(results.sweep) == 17 * 3 * 2
    assert results.difference("wsola", "hybrid", "spectral_db").is_above_zero
    assert results.mean("hybrid", "spectral_db").count == 12
    assert results.mean("wsola", "ms_per_second").mean > 0
    logged = runs.client().get_run(results.facts["mlflow_run"]).data.metrics
    assert logged["model_1/spectral_db"] == pytest.approx(
        results.mean("hybrid", "spectral_db").mean
    )


def test_the_gate_refuses_an_untrained_model_and_accepts_the_reverse(tsmnet, report, untrained):
    for model in (untrained, "hybrid", "phase-vocoder"):
        tsmnet("models", "import", model, "gated")

    def promote(number, *words, status=0):
        return tsmnet("models", "promote", f"models:/gated/{number}", "live", *words, status=status)

    promote(1)
    promote(2, "--evaluation", report)
    refusal = promote(1, "--evaluation", report, status=1).err
    assert "attack smear is worse than hybrid's by" in refusal
    assert "does not include models:/gated/3" in promote(3, "--evaluation", report, status=1).err
    assert "requires --evaluation" in promote(1, status=1).err
    assert registry.find_version("models:/gated@live").number == 2
    promote(1, "--evaluation", report, "--force")
    forced = registry.find_version("models:/gated@live")
    assert forced.number == 1 and any(
        tag.startswith("forced, although") for tag in forced.tags.values()
    )


def test_the_gate_judges_only_what_could_tell_two_models_apart(
    tsmnet, clips, report, untrained, tmp_path
):
    for model in ("hybrid", untrained):
        tsmnet("models", "import", model, "idle")
    models = ["--model", "hybrid", "--model", untrained]
    tsmnet("evaluate", clips, *models, "--speed", 1, "--max-clips", 6, "--out", tmp_path)
    words = ["models", "promote", "models:/idle/1", "live", "--evaluation"]
    assert "made at speed 1," in tsmnet(*words, tmp_path, status=1).err
    assert "judged on 12 clips at speed 0.5, 1.5" in tsmnet(*words, report).out
    words[2] = "models:/idle/2"
    assert "made at speed 1," in tsmnet(*words, tmp_path, status=1).err
    current = registry.find_version("models:/idle@live")
    (judged,) = (json.loads(v) for k, v in current.tags.items() if k.startswith("judged.live."))
    names = sorted({row["clip"] for row in Results.read(storage_path(report)).rows})
    assert (current.number, judged) == (1, {"speeds": [0.5, 1.5], "clips": names})


def test_trials_on_which_two_models_agree_do_not_dilute_a_loss():
    def results(worse):
        rows = [
            {"model": model, "clip": str(clip), "speed": 0.5}
            | {"spectral_db": 1 + (model == "new" and clip < worse) * (0.1 + clip / 1000)}
            for model in ("old", "new")
            for clip in range(60)
        ]
        return Results({}, rows, [])

    (objection,) = gate.compare(results(6), "new", "old").objections
    assert objection.startswith("spectral distance is worse")
    assert "fewer than 5 clips" in gate.compare(results(0), "new", "old").objections[0]


@pytest.mark.skipif(not shutil.which("sox"), reason="needs sox")
def test_peers_and_a_folder_of_outputs_and_a_rerun(tsmnet, clips, tmp_path):
    source, out = clips / "sung", tmp_path / "report"
    tsmnet(
        "stretch",
        source,
        tmp_path / "theirs/2",
        "--speed",
        2,
        "--model",
        "wsola",
        "--format",
        "flac",
    )
    missing = sorted((tmp_path / "theirs/2").glob("*.flac"))[0]
    missing.rename(tmp_path / "aside")
    models = ["--model", "wsola", "--model", "sox", "--model", "librosa"]
    words = [
        "evaluate",
        source,
        *models,
        "--outputs",
        f"theirs={tmp_path}/theirs",
        "--speed",
        2,
        "--out",
        out,
    ]
    assert "theirs has no output at speed 2" in tsmnet(*words, status=1).err
    before = Results.read(storage_path(out))
    (tmp_path / "aside").rename(missing)
    (out / "pictures/mine.jpg").touch()
    assert "Replacing the report" in tsmnet(*words).err
    assert (out / "pictures/mine.jpg").exists()
    after = Results.read(storage_path(out))
    timed = [results.mean("wsola", "ms_per_second").count for results in (before, after)]
    assert timed == [6, 0]  # it was not run again
    assert after.difference("theirs", "wsola", "spectral_db").mean == pytest.approx(0, abs=0.01)
    assert [after.mean(model, "pitch_cents").mean < 10 for model in after.models] == [True] * 4


def test_a_corpus_gives_its_test_split_and_the_report_can_go_to_s3(tsmnet, corpus, bucket):
    from pipelines.data.corpus import Corpus

    tsmnet("evaluate", corpus, "--model", "wsola", "--speed", 2, "--out", bucket)
    held_out = set(Corpus.open(corpus).split("test")["source"].to_pylist())
    assert {row["clip"] for row in Results.read(bucket).rows} == held_out
    assert (bucket / "listening/index.html").stat()
    assert not [pin for pin in read_pins(corpus) if pin.holder == bucket.url]


def test_another_folder_is_not_taken_for_the_report(tsmnet, clips):
    assert (
        "other content"
        in tsmnet("evaluate", clips, "--model", "wsola", "--out", clips / "sung", status=2).err
    )


def test_the_gate_refuses_doubled_hits_and_dropouts(tsmnet, tmp_path):
    for number, (audio, rate) in enumerate(drum_loops()):
        chord = sum(tone(3, rate, pitch, level=0.1) for pitch in (131, 311, 523))
        audio = audio[:, : 3 * rate]
        write(tmp_path / f"loops/{number}.wav", (audio + chord[:, : audio.shape[1]]) / 2, rate)
    models = ["--model", "hybrid", "--model", "wsola"]
    tsmnet("evaluate", tmp_path / "loops", *models, "--speed", 0.5, "--out", tmp_path / "report")
    results = Results.read(storage_path(tmp_path / "report"))
    objections = gate.compare(results, "wsola", "hybrid").objections
    assert {"doubled hits", "dropouts"} <= {text.partition(" is ")[0] for text in objections}
    assert all(0 < at < 3 for at in results.values("wsola", "dropout_db_worst_at").values())


def test_rated_names_its_extra(tsmnet, clips, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "audiobox_aesthetics", None)
    words = ["evaluate", clips, "--model", "wsola", "--rated", "--out", tmp_path / "report"]
    assert "'.[rated]'" in tsmnet(*words, status=2).err
    assert not (tmp_path / "report/index.html").exists()


@pytest.mark.full
def test_rated_adds_a_column_to_a_finished_report(tsmnet, clips, tmp_path):
    pytest.importorskip("audiobox_aesthetics")
    words = ["evaluate", clips, "--model", "wsola", "--speed", 0.5, "--max-clips", 2]
    words += ["--out", tmp_path / "report"]
    assert "Rating lost" not in tsmnet(*words).out
    rated = tsmnet(*words, "--rated")
    assert "downloads the model" in rated.err and "Rating lost" in rated.out
    losses = Results.read(storage_path(tmp_path / "report")).values("wsola", "rating_loss")
    assert len(losses) == 2 and all(0 < abs(loss) < 4 for loss in losses.values())


def test_the_page_opens_with_verdicts(report, untrained):
    found = judgements(Results.read(storage_path(report)))["wsola"]
    assert found["verdict"] in ("worse", "mixed") and "spectral_db" in found["worse"]
    lines = verdicts(Results.read(storage_path(report)))
    assert lines[0].startswith(f"{untrained}: ") and "worse" in lines[0]
    assert "spectral distance" in lines[1].partition("worse")[2]
    page = (report / "index.html").read_text()
    assert page.index(lines[1]) < page.index("<table")


def test_a_first_version_that_is_worse_is_called_so_and_a_baseline_refuses_it(tsmnet, report):
    tsmnet("models", "import", "wsola", "first")
    words = ["models", "promote", "models:/first/1", "live", "--evaluation", report]
    assert "is worse than hybrid's" in tsmnet(*words, "--baseline", "hybrid", status=1).err
    assert "does not include live" in tsmnet(*words, "--baseline", "live", status=1).err
    assert "is worse than hybrid's" in tsmnet(*words, status=1).err
    assert "forced, although" in tsmnet(*words, "--force").out


def test_timings_of_an_earlier_job_are_not_shown_nor_plots_of_one_point(tsmnet, clips, tmp_path):
    words = ["evaluate", clips / "sung", "--max-clips", 1, "--speed", 2, "--out", tmp_path]
    tsmnet(*words, "--model", "wsola")
    (mine := tmp_path / "plots/mine.png").write_bytes(b"mine")
    tsmnet(*words, "--model", "wsola", "--model", "phase-vocoder")
    mine.unlink()  # it must still be there
    results = Results.read(storage_path(tmp_path))
    assert [results.mean(model, "ms_per_second").count for model in results.models] == [0, 1]
    assert [file.stem for file in (tmp_path / "plots").iterdir()] == ["pitch-by-frequency"]


def test_every_point_of_a_plot_lies_inside_it(report, monkeypatch):
    def check(figure, _):
        (axis,) = figure.axes
        low, high = axis.get_ylim()
        assert low < min(0, axis.dataLim.y0) and axis.dataLim.y1 < high
        return b""

    monkeypatch.setattr("pipelines.evaluate.report.png", check)
    assert len([*draw_plots(Results.read(storage_path(report)))]) > 10
