"""The script that chains the jobs, on the local cluster."""

import json
import re
import sys

import numpy as np
import pytest

from pipelines.data.demo import tune, write_tunes
from pipelines.provenance import GIT_COMMIT, git_tags
from tests.pipelines.train.support import HOPELESS, QUICK
from tests.support.audio import write
from tests.support.processes import output_of, started, wait_for

pytestmark = pytest.mark.full
SCRIPT = [sys.executable, "-m", "infra.pipeline"]


@pytest.fixture
def chain(cluster, tmp_path):
    write_tunes(tmp_path / "audio", 5, 0, drums=True, voice=False)
    for seed in range(50, 55):  # the fewest that the gate compares on
        audio = tune(np.random.default_rng(seed), drums=True, voice=False)
        write(tmp_path / f"clips/{seed}.wav", audio[None, :44100])

    def start(recipe, *settings):
        words = [tmp_path / "audio", tmp_path / "audio", f"s3://tsmnet/{tmp_path.name}"]
        words += ["--recipe", recipe, "--clips", tmp_path / "clips"]
        words += [f"--set={setting}" for setting in settings]
        return started(*words, command=SCRIPT, **cluster.variables)

    return start


def steps_of(script):
    return re.findall(r"(?m)^(\w+): `ray job logs", output_of(script))


def test_the_whole_chain(cluster, chain):
    short = [
        "stages.0.steps=1",
        "batch={size: 1, samples: 32768}",
        "validation={crops: 1, clips: 1}",
    ]
    with chain("finetune", "name=chained", *short) as script:
        assert script.wait(500) == 0, output_of(script)
        assert steps_of(script) == ["prepare", "train", "models", "evaluate", "models", "stretch"]
        result = json.loads(output_of(script).splitlines()[-1])
    assert result == {"registered": "models:/chained/1", "done": 5, "failed": 0}
    with started(
        "models", "show", "models:/chained@production", "--json", **cluster.variables
    ) as job:
        assert job.wait(120) == 0
        traced = json.loads(output_of(job).splitlines()[-1])
    assert traced["code"]["commit"] == git_tags().get(GIT_COMMIT)
    assert traced["promotions"][0]["evaluation"]["report"].endswith("/report")
    assert traced["start_from"].startswith("hybrid, digest")


def test_it_stops_at_a_diverged_run(chain):
    with chain("tiny", *QUICK, *HOPELESS) as script:
        assert script.wait(300) == 3, output_of(script)
        assert steps_of(script) == ["prepare", "train"]
        assert "train did not succeed: training diverged" in output_of(script)


def test_it_stops_at_a_stopped_job_which_saves_first(cluster, chain, tmp_path):
    def saved():
        return cluster.s3.glob(f"tsmnet/{tmp_path.name}/run/checkpoints/*-interim-*")

    with chain("tiny", *QUICK, "stages.0.steps=99999", "checkpoints.every=99999") as script:
        name = wait_for(lambda: re.search(r"tsmnet-train-\w+", output_of(script)), "train")[0]
        wait_for(lambda: cluster.s3.glob(f"tsmnet/{tmp_path.name}/run/checkpoints/*"), "the run")
        wait_for(lambda: "Training: " in cluster.get(f"/api/jobs/{name}/logs")["logs"], "a step")
        assert not saved()
        cluster.stop(name)
        assert script.wait(120) == 130 and steps_of(script) == ["prepare", "train"]
    assert saved()
