import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import soundfile

from tests.support.audio import tone, write

ROOT = Path(__file__).parents[2]


@pytest.mark.install
def test_the_wheel_has_its_data_files_and_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = set(wheel.namelist())
    data = ["jobs/recipes/*", "pipelines/evaluate/pages/*", "tsmnet/models/built_in/*/*"]
    assert {str(file.relative_to(ROOT)) for pattern in data for file in ROOT.glob(pattern)} <= names
    write(tmp_path / "in.wav", tone())
    code = "import jobs.cli, sys; print(jobs.cli.__file__); jobs.cli.main()"
    words = [
        sys.executable,
        "-c",
        code,
        "stretch",
        "in.wav",
        "out.wav",
        "--speed",
        "2",
        "--model",
        "wsola",
    ]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert subprocess.check_output(words, cwd=tmp_path, env=environment, text=True).startswith(
        str(tmp_path)
    )
    assert soundfile.info(tmp_path / "out.wav").duration == 0.5
