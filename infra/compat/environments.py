"""New Python environments with tsmnet installed, under `build/compat`."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
WORK = ROOT / "build/compat"


def run(*words: object, cwd: Path = ROOT, **variables: str) -> None:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run([*map(str, words)], cwd=cwd, env=environment | variables, check=True, input=b"")


def emptied(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def from_conda_forge(prefix: Path, *arguments: str, **variables: str) -> None:
    if not shutil.which("micromamba"):
        sys.exit(f"error: micromamba is needed, to fetch {arguments[-1]} from conda-forge")
    options = ["--yes", "--quiet", "--channel", "conda-forge", "--prefix", prefix]
    run("micromamba", "create", *options, *arguments, cwd=ROOT, **variables)


def interpreter(version: str) -> Path:
    if f"{sys.version_info.major}.{sys.version_info.minor}" == version:
        return Path(sys.executable)
    python = WORK / f"python-{version}/bin/python"
    if not python.exists():
        from_conda_forge(python.parents[1], f"python={version}")
    return python


def built_wheel(project: Path, folder: Path) -> Path:
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", folder, project)
    return next(folder.glob("*.whl"))


def lowest_versions(project: Path) -> list[str]:
    """Each dependency, pinned to its lower bound."""
    settings = tomllib.loads((project / "pyproject.toml").read_text(encoding="utf-8"))
    return [re.sub(r">=([^,]+).*", r"==\1", line) for line in settings["project"]["dependencies"]]


def installed(version: str, folder: Path, *requirements: object) -> Path:
    """The Python of a new environment. pip chooses the versions, as it would for a user."""
    run(interpreter(version), "-m", "venv", folder)
    python = folder / "bin/python"
    run(python, "-m", "pip", "install", "--quiet", "--no-compile", *requirements)
    return python
