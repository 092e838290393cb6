"""The light install, in an environment of its own."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tests.support.audio import AUTHORS, read_audio, tone, write
from tsmnet import stretch_file
from tsmnet.version import __version__

ROOT = Path(__file__).parents[2]
MOST_MEGABYTES = 600


class Environment:
    def __init__(self, folder):
        self.folder = folder
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)

    def install(self, *what):
        options = ["--quiet", "--no-compile", "--constraint", ROOT / "constraints.txt"]
        self.run("pip", "install", *options, *what)

    def run(self, program, *words, status=0):
        variables = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}
        done = subprocess.run(
            [self.folder / "bin" / program, *map(str, words)],
            cwd=self.folder.parent,
            env=variables,
            capture_output=True,
            text=True,
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    def megabytes(self):
        return sum(path.lstat().st_size for path in self.folder.rglob("*")) / 1e6


def from_git(folder):
    """The working tree as a repository, so that what is not committed yet is tested too."""
    for name in ("tsmnet", "pipelines", "jobs", "light"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "LICENSE", folder)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "test"]):
        subprocess.run([*git, *words], check=True)
    return f"git+file://{folder}#subdirectory=light"


def from_wheel(folder, checkout=ROOT):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", folder]
    subprocess.run(build, cwd=checkout / "light", check=True)
    return next(folder.glob("*.whl"))


def test_it_asks_for_the_full_installs_versions():
    full, light = (
        tomllib.loads((ROOT / folder / "pyproject.toml").read_text())["project"]
        for folder in (".", "light")
    )
    assert set(light["dependencies"]) < set(full["dependencies"])


@pytest.mark.install
@pytest.mark.full
@pytest.mark.parametrize("source", [from_git, from_wheel])
def test_it_is_small_and_stretches_a_file_and_a_folder(tsmnet, tmp_path, source):
    light = Environment(tmp_path / "venv")
    empty = light.megabytes()  # pip and setuptools
    light.install(source(tmp_path / "source"))
    print(f"{light.megabytes() - empty:.0f} MB, on top of {empty:.0f}")
    assert light.megabytes() - empty < MOST_MEGABYTES
    assert light.run("tsmnet", "--version") == f"tsmnet {__version__}+light\n"
    song = write(tmp_path / "music/a.flac", tone(channels=2, level=0.99))
    write(tmp_path / "music/live/b.mp3", tone())

    assert "Compiling" in light.run("tsmnet", "stretch", song, "slow.flac", "--speed", 0.8)
    expected = read_audio(stretch_file(song, tmp_path / "full.flac", 0.8).path)[0]
    np.testing.assert_allclose(read_audio(tmp_path / "slow.flac")[0], expected, atol=1e-4)
    words = ["stretch", tmp_path / "music", tmp_path / "slow", "--speed", 0.8]
    said = light.run("tsmnet", *words)
    assert "Stretched 2 files" in said and "MLflow" not in said
    assert "2 up to date" in tsmnet(*words, "--dry-run").out  # the full install reads its ledger
    (tmp_path / "list.csv").write_text("path,speed\nmusic/a.flac,0.5:1.5\n")
    assert "Compiling" not in light.run("tsmnet", "stretch", "list.csv", "listed")
    assert soundfile.info(tmp_path / "listed/music/a.flac").duration == 1
    live = "import tsmnet; print(tsmnet.LiveStretcher(8000, 1, 2).flush().shape)"
    assert light.run("python", "-c", live) == "(1, 0)\n"
    assert "2 outputs" in light.run("tsmnet", "status", "slow")

    for words in (
        ["train", "tiny", "--out", "run"],
        ["prepare", "folder", "music", "shards"],
        ["evaluate", "music", "--model", "wsola", "--out", "report"],
        ["doctor"],
        ["demo"],
        ["models", "list"],
        ["stretch", "s3://bucket/music", "out", "--speed", 2],
        ["stretch", song, "out.wav", "--speed", 2, "--model", AUTHORS / "256x"],
    ):
        said = light.run("tsmnet", *words, status=1)
        assert "the full install" in said and said.count("\n") == 1, words
    hidden = (
        "import importlib.util as u, tsmnet; print(u.find_spec('jobs'), u.find_spec('pipelines'))"
    )
    assert light.run("python", "-c", hidden) == "None None\n"

    light.install("--no-deps", ROOT)
    assert light.run("tsmnet", "--version") == f"tsmnet {__version__}\n"
    assert "None" not in light.run("python", "-c", hidden)


STRETCH_NOISE = """
import numpy, tsmnet
audio = numpy.random.default_rng(0).normal(0, 0.1, 4000)
print(tsmnet.Stretcher("live")(audio, 0.5, 8000).sum())
"""


@pytest.mark.install
@pytest.mark.full
def test_an_upgrade_that_changes_only_a_helper_runs_the_new_code(tmp_path):
    def cached_loops():
        return sorted(re.sub(r"\.\w{12}-.*", "", f.name) for f in light.folder.rglob("*.nb[ic]"))

    light = Environment(tmp_path / "venv")
    light.install(from_wheel(tmp_path / "old"))
    before, loops = light.run("python", "-c", STRETCH_NOISE), cached_loops()
    source = tmp_path / "source"
    from_git(source)
    edit(source / "tsmnet/dsp/kernels/functions.py", "return 1 - 2 / (exp", "return 1 - 1 / (exp")
    edit(source / "tsmnet/version.py", __version__, "99")
    light.install("--upgrade", from_wheel(tmp_path / "new", source))
    after = light.run("python", "-c", STRETCH_NOISE)
    assert after != before and cached_loops() == loops
    for entry in list(light.folder.rglob("*.nb[ic]")):
        entry.unlink()
    assert light.run("python", "-c", STRETCH_NOISE) == after


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))
