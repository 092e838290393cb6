import json
import shutil
import subprocess
import sys
import time
from unittest.mock import patch

import pytest

from pipelines.console import progress
from pipelines.storage import lease_file, storage_path
from pipelines.work import lease as leases
from tests.pipelines.train.support import make_plan, run_loop
from tests.support.audio import FIXTURES, tone, write
from tests.support.interruptions import InlinePool, run_command
from tests.support.processes import wait_for

STORED = FIXTURES / "formats"


@pytest.fixture
def status(tsmnet):
    """The facts, and under "text" what a person is shown."""
    return lambda path: (
        json.loads(tsmnet("status", path, "--json").out) | {"text": tsmnet("status", path).out}
    )


def everything(path):
    return list(path.walk(hidden=True))


def test_a_run_shows_its_place_and_rollbacks(status, corpus, anywhere):
    settings = ["guard={warmup: 0, patience: 5, spread_floor: 99}", "recovery.max_tries=1"]
    plan = make_plan(corpus, anywhere, *settings, "checkpoints.every=2")
    assert (status(anywhere)["step"], status(anywhere)["validation"]) == (0, None)
    last, alarms = run_loop(plan)
    before, facts = everything(anywhere), status(anywhere)
    assert everything(anywhere) == before
    assert (facts["kind"], facts["stage"], facts["state"]) == ("run", "pretrain", "diverged")
    assert facts["step"] == last.progress.total_step
    assert facts["checkpoint"].endswith(last.listed.name)
    assert len(facts["rollbacks"]) == len(alarms) == 2
    assert facts["rollbacks"][0].startswith("collapse at pretrain step")
    assert facts["rollbacks"][1] in facts["text"] and facts["guard"]["tries"] == 2


def test_a_run_shows_its_validation_and_the_time_that_is_left(status, corpus, tmp_path):
    out = storage_path(tmp_path)
    last, _ = run_loop(make_plan(corpus, out, "stages.0.steps=2", "stages.1.steps=2"))
    (out / "run.json").write(
        (out / "run.json").read().replace(b'"steps": 2\n      }\n    ]', b'"steps": 12}]')
    )
    facts = status(out)
    assert (facts["state"], facts["stage"], facts["step"], facts["steps"]) == (
        "stopped",
        "finetune",
        4,
        14,
    )
    assert facts["seconds_left"] == pytest.approx(10 / facts["steps_per_second"])
    measures = facts["validation"]["measures"]
    assert measures["stretch_distance"] >= facts["best"]["score"] > measures["wsola_distance"] > 0
    is_last_best = facts["best"]["checkpoint"].endswith(last.listed.name)
    assert is_last_best == (measures["stretch_change"] < 0)
    assert f"stretched distance {measures['stretch_change']:+.3f}" in facts["result"]
    assert "stretched distance" in facts["text"] and "time left" in facts["text"]


@pytest.mark.parametrize(
    ("name", "facts"),
    [
        ("v1/gan", {"kind": "run", "state": "finished", "step": 2, "steps_per_second": None}),
        ("v2/gan", {"kind": "run", "state": "finished", "step": 2, "seconds_left": 0}),
        ("v1/hybrid", {"kind": "run", "state": "finished", "step": 2}),
        ("v1/corpus", {"kind": "corpus", "state": "finished", "rejects": {"empty": 1}}),
        ("v2/corpus", {"kind": "corpus", "sample_rate": 8000}),
        ("v1/catalog", {"kind": "catalog", "state": "finished", "done": 1, "failed": 0}),
        ("v2/catalog", {"kind": "catalog", "done": 1, "models": ["wsola"]}),
    ],
)
def test_what_any_release_stored_is_read(status, name, facts):
    assert facts.items() <= status(STORED / name).items()


@pytest.mark.parametrize("job", ["prepare", "stretch"])
def test_a_job_that_is_stopped_at_any_write_is_understood(status, tmp_path, job):
    write(tmp_path / "in/a.wav", tone())
    out, states = tmp_path / "out", []
    words = {
        "prepare": ["prepare", "folder", tmp_path / "in", out],
        "stretch": ["stretch", tmp_path / "in", out, "--speed", 2, "--model", "wsola"],
    }[job]
    with patch("pipelines.work.pool.ThreadPool", InlinePool):
        while run_command(*words, interrupt=len(states))[0]:
            has_files = any(storage_path(out).walk(hidden=True))
            states.append(has_files and status(out)["state"])
            shutil.rmtree(out, ignore_errors=True)
    assert "stopped" in states and status(out)["state"] == "finished"


def test_a_living_job_is_told_from_a_dead_one_whatever_its_clock(status, anywhere, monkeypatch):
    monkeypatch.setattr(leases, "BEAT_SECONDS", 0.2)
    with leases.lease(anywhere), progress("Stretching", 10) as report:
        report(1, "1 of 10 files")
        report(2, "2 of 10 files")
        wait_for(lambda: b"2 of 10" in lease_file(anywhere).read(), "a beat")
        facts = status(anywhere)
        assert (facts["alive"], facts["state"]) == (True, "running")
        assert "2 of 10 files" in facts["text"] and facts["job"]["activity"]["seconds_left"] > 0
        with monkeypatch.context() as skew:
            skew.setattr(leases, "STALE_SECONDS", 0)
            skew.setattr(leases, "BEAT_SECONDS", 1)
            assert status(anywhere)["alive"]
    lease_file(anywhere).write(json.dumps({"host": "gone", "beat": time.time() - 30}).encode())
    assert status(anywhere)["state"] == "stopped"


def test_anything_else_is_a_clear_error(tsmnet, tmp_path):
    assert "is not a run" in tsmnet("status", tmp_path, status=1).err
    assert "no such folder" in tsmnet("status", tmp_path / "absent", status=1).err


def test_it_needs_neither_ray_nor_mlflow():
    code = "import sys; sys.modules.update(ray=None, mlflow=None); import jobs.cli as c; c.main()"
    output = subprocess.check_output([sys.executable, "-c", code, "status", STORED / "v1/gan"])
    assert b"finished" in output
