"""Every test is run by `make test` or by `make faults`, and CI holds the mission's."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
MISSION = [
    "test_from_audio_to_a_stretched_catalog_through_ray_job_submit",
    "test_a_killed_run_resumes_exactly_and_is_tracked_and_registered",
]


def collected_by(target):
    recipe = subprocess.check_output(["make", "--dry-run", target, "READY="], cwd=ROOT, text=True)
    words = shlex.split(re.search(r"-m pytest (.*)", recipe)[1])
    command = [sys.executable, "-m", "pytest", *words, "--collect-only", "--verbosity=-1"]
    lines = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    return [line for line in lines if "::" in line], int(re.search(r"/(\d+) tests", lines[-1])[1])


def test_every_test_is_run_by_some_target():
    (in_ci, total), (in_faults, same_total) = collected_by("test"), collected_by("faults")
    assert len(in_ci) + len(in_faults) == total == same_total
    names = {re.sub(r"[\[@].*", "", test) for test in [*in_ci, *in_faults]}
    for file in (ROOT / "tests").rglob("*.py"):
        for name in re.findall(r"^def (test_\w+)", file.read_text(), re.MULTILINE):
            assert f"{file.relative_to(ROOT).as_posix()}::{name}" in names
    assert "\nmake test\n" in (ROOT / ".ci/run").read_text()
    assert all(any(name in test for test in in_ci) for name in MISSION)
