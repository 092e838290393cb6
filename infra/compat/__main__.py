"""`python -m infra.compat CHECK...`; CONTRIBUTING.md describes the checks."""

import argparse
import shutil
import subprocess
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from infra.compat import wine
from infra.compat.environments import (
    ROOT,
    WORK,
    built_wheel,
    emptied,
    installed,
    lowest_versions,
    run,
)

OLDEST_PYTHON = "3.11"
NEWEST_PYTHON = "3.15"  # that numba supports
NEWEST_PYTHON_OF_RAY = "3.14"
LIGHT = ROOT / "light"
TEST_TOOLS = ["hypothesis", "pytest", "pytest-timeout", "pytest-xdist", "scipy"]
SHORT_TESTS = [
    "tests/pipelines/catalog/test_catalog.py",
    "tests/release/test_command_line.py",
    "tests/tsmnet/audio",
]
FILE_TESTS = [
    "tests/pipelines/catalog",
    "tests/release/test_command_line.py",
    "tests/tsmnet/api/test_files.py",
    "tests/tsmnet/api/test_live.py",
    "tests/tsmnet/audio",
    "tests/tsmnet/paths",
]
LIGHT_TESTS = [*FILE_TESTS, "tests/tsmnet/api", "tests/tsmnet/dsp", "tests/tsmnet/models/hybrid"]
# These import torch or MLflow before any test can be skipped.
LEFT_OUT = ["*/test_stretcher.py", "*/test_random_speed.py", "*/test_registered_models.py"]
IN_PARALLEL = ["--numprocesses", 2]


def check_light(folder: Path, version: str, tests: Sequence[str], *pins: str) -> None:
    python = installed(version, folder / "venv", built_wheel(LIGHT, folder), *pins, *TEST_TOOLS)
    _test_the_wheel([python], folder, [*tests, *IN_PARALLEL])


def check_windows(folder: Path) -> None:
    python = wine.windows_python(folder / "python", built_wheel(LIGHT, folder), *TEST_TOOLS)
    _test_the_wheel(python, folder, FILE_TESTS, **wine.VARIABLES)


def check_full(folder: Path, version: str, *pins: str) -> None:
    python = installed(version, folder / "venv", "--editable", f"{ROOT}[dev]", *pins)
    left_out = "LEFT_OUT=full or ray or browser or install"
    run("make", "quick", "demo", f"BIN={python.parent}", "READY=", left_out)


def _test_the_wheel(
    python: Sequence[object], folder: Path, arguments: Sequence[object], **variables: str
) -> None:
    """Away from the checkout, whose own packages would be imported in place of the wheel's."""
    for name in ("tests", "docs"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", folder)
    options = ["-q", "-m", "not (full or browser or install)"]
    options += [f"--ignore-glob={pattern}" for pattern in LEFT_OUT]
    run(*python, "-m", "pytest", *options, *arguments, cwd=folder, **variables)


CHECKS: dict[str, Callable[[Path], None]] = {
    "short": partial(check_light, version=NEWEST_PYTHON, tests=SHORT_TESTS),
    "newest": partial(check_light, version=NEWEST_PYTHON, tests=LIGHT_TESTS),
    "oldest": lambda at: check_light(at, OLDEST_PYTHON, LIGHT_TESTS, *lowest_versions(LIGHT)),
    "windows": check_windows,
    "full-newest": partial(check_full, version=NEWEST_PYTHON_OF_RAY),
    "full-oldest": lambda at: check_full(at, OLDEST_PYTHON, *lowest_versions(ROOT)),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m infra.compat")
    parser.add_argument("checks", nargs="+", choices=CHECKS)
    failed = []
    for name in parser.parse_args().checks:
        print(f"== {name}", flush=True)
        try:
            CHECKS[name](emptied(WORK / name))
        except subprocess.CalledProcessError:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
