"""Runs every `sh` and `python` block of the README and the docs, as one user would in turn."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pipelines.storage import storage_path
from pipelines.tracking import runs
from tests.release.docs import stand_ins
from tests.support.archives import upload
from tests.support.pages import PAGES, ROOT, blocks, commands
from tests.support.processes import contents

pytestmark = [pytest.mark.full, pytest.mark.timeout(1800)]
# A page may use what an earlier one made.
FIRST = ["README.md", "preparing.md", "training.md", "cluster.md", "evaluating.md", "registry.md"]
TESTED_ELSEWHERE = ["finetuning.md"]  # in tests/pipelines/train, on recordings with a test split
EACH_PAGES_OWN = ["report", "slow", "fast", "slow.mp3", "slow.flac"]
SUBMIT = "ray job submit --working-dir . -- python -m jobs."  # has tests of its own
SMALL_PAPER = ["model.width=2", "discriminator={width: 4, max_width: 16, layers: 2}"]
SMALL_PAPER += ["batch.size=2", "stages.0.steps=2", "stages.1.steps=2", "validation.crops=2"]
SMALL_HYBRID = ["stages.0.steps=2", "batch={size: 2, samples: 32768}", "validation.crops=2"]
ANY_RECIPE = ["validation.clips=1", "runtime.cpus_per_worker=1"]


def shortened(words):
    """Only what costs time changes, so that a command that would be refused still is."""
    if words[0] == "train" or "--recipe" in words:
        settings = ANY_RECIPE + (
            SMALL_HYBRID if {"hybrid", "finetune"} & set(words) else SMALL_PAPER
        )
        settings += ["stages.1.steps=2"] if "hybrid" in words else []
        return [*words, *(word for setting in settings for word in ("--set", setting))]
    return ["vctk.zip" if word == "download" else word for word in words if word != "--rated"]


def do_what_the_reader_has_done(line, tsmnet):
    if line.startswith("tsmnet mos"):
        stand_ins.rate_the_report()
    if "models:/paper/3 --out" in line:
        tsmnet("models", "import", "checkpoints/fma", "paper")
    if "export s3://tsmnet/runs/paper" in line:
        upload(storage_path("s3://tsmnet/runs/paper"), contents(storage_path("runs/paper")))


def run_command(line, tsmnet):
    line = line.replace(SUBMIT, "tsmnet ")
    words = shlex.split(line, comments=True)
    do_what_the_reader_has_done(line, tsmnet)
    if words[0] == "tsmnet" and "|" not in words:
        tsmnet(*shortened(words[1:]))
    elif words[0] in ("ffmpeg", "export") or words[:2] == ["python", "-c"]:
        shell(line.replace("ffplay -", "ffmpeg -i - -f null -"))
    elif words[0] == "make":
        shell(f"make --dry-run {shlex.join(words[1:])}", cwd=ROOT)
    elif words[0] == ".venv/bin/pytest":
        shell(f"pytest --collect-only {shlex.join(words[1:])}", cwd=ROOT)
    elif words[:3] == ["python", "-m", "benchmarks.guard"]:
        check_guard_benchmark(words[3:])
    elif words[:3] == ["python", "-m", "infra.pipeline"]:  # has a test of its own, on a cluster
        shell(f"{line} --help", cwd=ROOT)
    elif words[0].startswith("NUMBA_CACHE_DIR="):  # it would rewrite a file of the checkout
        shell(f"python -c 'import {words[-1]}'", cwd=ROOT)
    else:
        check_without_running(words)


def check_guard_benchmark(words):
    """Two of its commands train for hours, and one redraws a picture of the docs."""
    words = [os.path.abspath(Path(word).name) if ".png" in word else word for word in words]
    trains = words[0] in ("record", "recover")
    shell(f"python -m benchmarks.guard {shlex.join(words)} {'--help' * trains}", cwd=ROOT)


def check_without_running(words):
    """These need a package index, an engine or a cluster. The files that they name must exist."""
    assert words[0] in ("pip", "docker", "kubectl", "source"), f"nothing runs {words}"
    named = [word for word in words if word.startswith(("infra/", "./", "constraints"))]
    assert all((ROOT / name).exists() for name in named), words


def shell(line, cwd=None):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    words = ["bash", "-o", "pipefail", "-c", line]
    done = subprocess.run(words, cwd=cwd, env=os.environ | {"PATH": path}, capture_output=True)
    assert done.returncode == 0, f"{line}\n{done.stderr.decode(errors='replace')}"


@pytest.fixture
def empty_store(tmp_path, monkeypatch):
    """A client that an earlier test made would still point at that test's store."""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{tmp_path}/mlflow.db")
    monkeypatch.setattr(runs, "_named_uri", lambda: uri)
    runs.client.cache_clear()
    yield
    runs.client.cache_clear()


@pytest.mark.usefixtures("empty_store")
def test_every_block_runs(tsmnet, ray_cluster, s3_server, tmp_path, monkeypatch, subtests):
    if not all(map(shutil.which, ["rubberband", "sox"])):
        pytest.skip("needs rubberband and sox")
    monkeypatch.chdir(tmp_path)
    stand_ins.make_files(s3_server)
    tsmnet("models", "import", "wsola", "speech")
    tsmnet("models", "promote", "models:/speech/1", "production")
    pages = [page for page in PAGES if page.name not in TESTED_ELSEWHERE]
    for page in sorted(pages, key=lambda page: [*FIRST, page.name].index(page.name)):
        # A newcomer pastes the README's example into an empty session.
        names = {} if page.name == "README.md" else stand_ins.names_for_python(monkeypatch)
        for language, block in blocks(page, "sh", "python"):
            for code in commands(block) if language == "sh" else [block]:
                with subtests.test(f"{page.name}: {code[:70]}"):
                    if language == "sh":
                        run_command(code, tsmnet)
                    else:
                        exec(code, names)
        shell(f"rm -rf {shlex.join(EACH_PAGES_OWN)}")
