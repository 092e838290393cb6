"""Which code runs, how it was asked to, and on what."""

import hashlib
import json
import os
import platform
import subprocess
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tsmnet import version

CODE_FOLDER = Path(__file__).parents[1]  # holds the packages
PACKAGES = {
    "jobs": CODE_FOLDER / "jobs",
    "pipelines": CODE_FOLDER / "pipelines",
    "tsmnet": Path(version.__file__).parent,  # in the light install, it holds the other two
}
CODE_SUFFIXES = (".py", ".yaml", ".json", ".txt", ".safetensors", ".html", ".css", ".js")
GIT_COMMIT, GIT_DIRTY = "mlflow.source.git.commit", "mlflow.source.git.dirty"
# Those whose objects travel between nodes, or that decide the bytes of a result.
LIBRARIES = "ray torch numpy pydantic pyarrow numba av soundfile soxr s3fs"


@dataclass(frozen=True)
class Workers:
    executor: str
    count: int
    devices: frozenset[str]
    ray_job: str | None = None


COMMAND_LINE = ContextVar[str | None]("command_line", default=None)  # as a user would repeat it
USER_TAGS = ContextVar[Mapping[str, str] | None]("user_tags", default=None)
# Set by whoever keeps the job's record, so that a pool need know nothing of MLflow.
WORKERS_LISTENER = ContextVar[Callable[[Workers], None] | None]("listener", default=None)


def report_workers(workers: Workers) -> None:
    if listener := WORKERS_LISTENER.get():
        listener(workers)


def code_files() -> dict[str, bytes]:
    """By the same names in a checkout, a submitted folder and either install."""
    files = {}
    for package, folder in PACKAGES.items():
        for parent, folders, names in os.walk(folder):
            folders[:] = (one for one in folders if not one.startswith(("_", ".")))
            for file in (Path(parent, name) for name in names if not name.startswith(".")):
                if file.suffix in CODE_SUFFIXES:
                    files[f"{package}/{file.relative_to(folder).as_posix()}"] = file.read_bytes()
    return dict(sorted(files.items()))


@cache
def code_digest() -> str:
    digest = hashlib.blake2b(digest_size=12)
    for name, content in code_files().items():
        digest.update(os.fsencode(f"{name}\0{len(content)}\0") + content)
    return digest.hexdigest()


def git_tags() -> dict[str, str]:
    """Of our own checkout or `pip install git+URL`; never of a project that we are installed in."""
    from importlib import metadata  # slow to import, and a single file has no use for it

    with suppress(OSError, subprocess.SubprocessError):
        if (CODE_FOLDER / ".git").exists():
            changes = _git("status", "--porcelain", "--untracked-files=no")
            changes += _git("ls-files", "--others", "--exclude-standard", *PACKAGES)
            return {GIT_COMMIT: _git("rev-parse", "HEAD"), GIT_DIRTY: json.dumps(bool(changes))}
    for installed in metadata.distributions(name="tsmnet", path=[str(CODE_FOLDER)]):
        if origin := json.loads(installed.read_text("direct_url.json") or "{}").get("vcs_info"):
            return {GIT_COMMIT: origin["commit_id"], GIT_DIRTY: "false"}
    return {}


def _git(*words: str) -> str:
    command = ["git", "--no-optional-locks", "-C", str(CODE_FOLDER), *words]
    done = subprocess.run(command, capture_output=True, check=True, timeout=30)
    return os.fsdecode(done.stdout).strip()


def library_versions() -> dict[str, str]:
    from importlib import metadata

    versions = {"Python": platform.python_version()}
    for name in LIBRARIES.split():
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            versions[name] = "missing"
    return versions


def submission_id() -> str | None:
    """The name that `ray job` knows this job by."""
    config = json.loads(os.environ.get("RAY_JOB_CONFIG_JSON_ENV_VAR") or "{}")
    return dict[str, str](config.get("metadata", {})).get("job_submission_id")
