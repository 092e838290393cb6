"""Model folders as versions in MLflow's registry."""

import io
import json
import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import redirect_stderr
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import mlflow
import numpy as np
from mlflow.models import ModelSignature
from mlflow.types import ParamSchema, ParamSpec, Schema, TensorSpec

from pipelines.tracking import runs, tags
from tsmnet.errors import ModelError, UsageError
from tsmnet.models.folder import files_digest, read_model_files

URI = re.compile(r"models:/(?P<name>[^/@]+)(?:/(?P<number>\d+|latest)|@(?P<alias>[\w-]+))")
NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]*")
UNITY_CATALOG = ("databricks-uc", "uc")  # schemes; the first is the default on Databricks
DIGEST_TAG = "tsmnet.digest"
TAG_LENGTH = 4000  # some of MLflow's stores take little more
PYFUNC_CODE = Path(__file__).with_name("pyfunc_model.py")


@dataclass(frozen=True)
class Version:
    name: str
    number: int
    source: str
    created: float
    aliases: tuple[str, ...]
    tags: Mapping[str, str]
    run_id: str | None = None

    @property
    def uri(self) -> str:
        return f"models:/{self.name}/{self.number}"


def version_facts(version: Version) -> dict[str, Any]:
    """For `--json`."""
    created = datetime.fromtimestamp(version.created, UTC).isoformat(timespec="seconds")
    named = {"uri": version.uri, "name": version.name, "version": version.number}
    return named | {"aliases": [*version.aliases], "created": created}


def check_name(name: str) -> str:
    if not NAME.fullmatch(name):
        raise UsageError(f"{name!r}: a model's name has only letters, digits, '-', '_' and '.'")
    return name


def check_usable(name: str) -> None:
    """Asks what `register` will ask, so that a week of training does not end in a refusal."""
    if mlflow.get_registry_uri().partition(":")[0] in UNITY_CATALOG:
        raise UsageError(
            "MLflow's registry is Unity Catalog, which refuses the searches that tsmnet makes; set"
            " MLFLOW_REGISTRY_URI to `databricks` for the workspace's registry, or to an MLflow"
            " server"
        )
    client = runs.client()
    with runs.explained("search the registry as registering a model will"):
        client.search_registered_models(f"name = '{check_name(name)}'", max_results=1)
        client.search_model_versions(f"run_id = '{'0' * 32}'", max_results=1)


def register(name: str, files: Mapping[str, bytes], run: runs.Run) -> Version:
    """A new version, unless this run has already registered these very files."""
    client = runs.client()
    digest = files_digest(files)
    with runs.explained(f"register {name}"):
        for known in client.search_model_versions(f"run_id = '{run.id}'"):
            if known.name == name and known.tags.get(DIGEST_TAG) == digest:
                return _version(known)
        path = f"models/{digest}"
        with tempfile.TemporaryDirectory(prefix="tsmnet-") as folder:
            client.log_artifacts(run.id, str(_package(files, Path(folder))), path)
        with runs.unless("RESOURCE_ALREADY_EXISTS"):
            client.create_registered_model(name)
        made = client.get_run(run.id)
        kept = {k: v[:TAG_LENGTH] for k, v in tags.for_a_version(made.data.tags).items()}
        source = f"{made.info.artifact_uri}/{path}"
        return _version(
            client.create_model_version(name, source, run.id, kept | {DIGEST_TAG: digest})
        )


def versions(name: str | None = None) -> list[Version]:
    """Oldest first within each name."""
    client = runs.client()
    found = []
    with runs.explained("list the registry"):
        query = f"name = '{check_name(name)}'" if name else None
        aliases = {m.name: m.aliases for m in _pages(client.search_registered_models, query)}
        for version in _pages(client.search_model_versions, query):
            named = aliases.get(version.name, {})
            found.append(
                _version(version, [a for a in named if int(named[a]) == int(version.version)])
            )
    return sorted(found, key=lambda version: (version.name, version.number))


def find_version(uri: str) -> Version:
    if not (match := URI.fullmatch(uri)):
        raise UsageError(f"{uri}: write models:/NAME/NUMBER or models:/NAME@ALIAS")
    known = versions(match["name"])
    if not known:
        raise ModelError(f"{uri}: the registry has no model of that name; see `tsmnet models list`")
    if "latest" in (match["number"], match["alias"]):
        return known[-1]
    for version in known:
        if match["alias"] in version.aliases or match["number"] == str(version.number):
            return version
    aliases = ", ".join(alias for version in known for alias in version.aliases) or "none"
    raise ModelError(
        f"{uri} does not exist; the newest version is {known[-1].number}, aliases: {aliases}"
    )


def check_alias(alias: str) -> str:
    if not re.fullmatch(r"[\w-]+", alias, re.ASCII) or re.fullmatch(r"latest|v\d+", alias.lower()):
        raise UsageError(f"{alias!r}: an alias is a word such as production, and not latest or v3")
    return alias


def is_gated(name: str, alias: str) -> bool:
    with runs.explained(f"look up {name}"):
        return f"gated.{alias}" in runs.client().get_registered_model(name).tags


def set_alias(
    version: Version,
    alias: str,
    grounds: str,
    judged: dict[str, Any] | None,
    evaluation: dict[str, Any] | None = None,
) -> None:
    """Each promotion leaves tags on the version. One that was `judged` gates the alias."""
    client = runs.client()
    number = str(version.number)
    with runs.explained(f"promote {version.uri}"):
        key = f"{check_alias(alias)}.{datetime.now(UTC):%Y%m%dT%H%M%S.%f}"
        client.set_model_version_tag(version.name, number, f"promoted.{key}", grounds[:TAG_LENGTH])
        if evaluation:
            client.set_model_version_tag(
                version.name, number, f"evaluation.{key}", json.dumps(evaluation)
            )
        if judged is not None:
            text = json.dumps(judged)
            for part, start in enumerate(range(0, len(text), TAG_LENGTH)):
                piece = text[start : start + TAG_LENGTH]
                client.set_model_version_tag(
                    version.name, number, f"judged.{key}.{part:03d}", piece
                )
            client.set_registered_model_tag(version.name, f"gated.{alias}", "true")
        client.set_registered_model_alias(version.name, alias, number)


def download(version: Version) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory(prefix="tsmnet-") as folder:
        with runs.explained(f"download {version.uri}"):
            local = mlflow.artifacts.download_artifacts(version.source, dst_path=folder)
        try:
            return read_model_files(Path(local, "artifacts", "model"))
        except ModelError as error:
            raise ModelError(f"{version.uri} is not a tsmnet model: {error}") from None


def download_beside(version: Version, name: str) -> dict[str, bytes]:
    """Another file of its model folder, if it has that."""
    with tempfile.TemporaryDirectory(prefix="tsmnet-") as folder:
        with runs.explained(f"download {version.uri}"):
            local = mlflow.artifacts.download_artifacts(version.source, dst_path=folder)
        file = Path(local, "artifacts", "model", name)
        return {name: file.read_bytes()} if file.is_file() else {}


def _package(files: Mapping[str, bytes], folder: Path) -> Path:
    """A pyfunc made from code and the model folder: nothing is traced or pickled."""
    (folder / "model").mkdir()
    for name, content in files.items():
        (folder / "model" / name).write_bytes(content)
    params = ParamSchema(
        [
            ParamSpec("speed", "double", 1.0),
            ParamSpec("sample_rate", "long", 0),  # MLflow wants a default; this one is refused
            ParamSpec("pitch", "double", 0.0),
        ]
    )
    clips = Schema([TensorSpec(np.dtype(object), (-1,))])  # MLflow's way to say "of any length"
    signature = ModelSignature(clips, clips, params)
    # This leaves the input to the model. MLflow's own check takes arrays, but no list of them.
    signature._is_signature_from_type_hint = True
    # MLflow forces out a warning that asks for an example, although any shape of audio will do.
    with redirect_stderr(io.StringIO()):
        mlflow.pyfunc.save_model(
            str(folder / "pyfunc"),
            python_model=str(PYFUNC_CODE),
            artifacts={"model": str(folder / "model")},
            signature=signature,
            # Not tsmnet itself: by name, pip would fetch a stranger's package.
            pip_requirements=[f"mlflow=={metadata.version('mlflow')}"],
        )
    return folder / "pyfunc"


def _pages(search: Any, query: str | None) -> Iterator[Any]:
    page = search(query, max_results=1000)
    yield from page
    while page.token:
        page = search(query, max_results=1000, page_token=page.token)
        yield from page


def _version(found: Any, aliases: list[str] | None = None) -> Version:
    created = found.creation_timestamp / 1000
    return Version(
        found.name,
        int(found.version),
        found.source,
        created,
        tuple(aliases or ()),
        found.tags,
        found.run_id or None,
    )
