"""The model folder format: `config.json` and `model.safetensors`."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from tsmnet.errors import ModelError, first_line
from tsmnet.models.base import Settings, Weights
from tsmnet.models.migrations import migrated_settings, migrated_tensor, needs_migration
from tsmnet.text.documents import parse_json
from tsmnet.utils.atomic import atomic_path

FORMAT_VERSION = 4  # the newest; a model is stored in the oldest that can hold it
CONFIG_FILE = "config.json"
WEIGHTS_FILE = "model.safetensors"


def model_files(config: Settings, weights: Weights) -> dict[str, bytes]:
    """The folder's files by name. Equal models give equal bytes."""
    version = getattr(config, "format_version", 1)
    return files_of_version(version, config.model_dump(mode="json"), weights)


def files_of_version(
    version: int, settings: Mapping[str, Any], weights: Weights
) -> dict[str, bytes]:
    tensors = safetensors.numpy.save({k: np.ascontiguousarray(v) for k, v in weights.items()})
    document = {
        "format_version": version,
        **settings,
        "weights_sha256": hashlib.sha256(tensors).hexdigest(),
    }
    return {WEIGHTS_FILE: tensors, CONFIG_FILE: (json.dumps(document, indent=2) + "\n").encode()}


def files_digest(files: Mapping[str, bytes]) -> str:
    """Identifies a model, whatever it is called and wherever it is kept."""
    return hashlib.sha256(files[CONFIG_FILE] + files[WEIGHTS_FILE]).hexdigest()[:16]


def save_model(files: Mapping[str, bytes], folder: Path) -> None:
    """A new folder appears whole. In one that is there, only these files are replaced."""
    if folder.is_dir():
        for name in sorted(files, key=CONFIG_FILE.__eq__):  # it is last, and holds the checksum
            with atomic_path(folder / name) as partial:
                partial.write_bytes(files[name])
        return
    with atomic_path(folder) as partial:
        partial.mkdir()
        for name, content in files.items():
            (partial / name).write_bytes(content)


def parse_model_files(files: dict[str, bytes]) -> tuple[dict[str, Any], Weights]:
    """The architecture's settings and its weights, in today's format."""
    try:
        settings = parse_json(files[CONFIG_FILE])
    except ValueError as error:
        raise ModelError(f"{CONFIG_FILE} is damaged: {first_line(error)}") from None
    version = settings.pop("format_version", None) if isinstance(settings, dict) else None
    if not isinstance(version, int):
        raise ModelError(f"{CONFIG_FILE} is not a tsmnet model's: it has no format_version")
    if version > FORMAT_VERSION:
        raise ModelError(f"its format version is {version}; upgrade tsmnet to open it")
    checksum = settings.pop("weights_sha256", None)
    if checksum not in (None, hashlib.sha256(files[WEIGHTS_FILE]).hexdigest()):
        raise ModelError(f"{WEIGHTS_FILE} is damaged or another model's: its checksum is wrong")
    try:
        tensors = safetensors.numpy.load(files[WEIGHTS_FILE])
    except (SafetensorError, KeyError, TypeError) as error:
        raise ModelError(f"{WEIGHTS_FILE} is damaged: {first_line(error)}") from None
    weights = {name: array.astype(np.float32, copy=False) for name, array in tensors.items()}
    if needs_migration(settings, version):
        weights = {name: migrated_tensor(name, array) for name, array in weights.items()}
        settings = migrated_settings(settings)
    return settings, weights


def is_migrated(files: Mapping[str, bytes]) -> bool:
    """Whether parsing these intact files changes the model."""
    settings = json.loads(files[CONFIG_FILE])
    return needs_migration(settings, settings["format_version"])


def read_model_files(folder: Path) -> dict[str, bytes]:
    try:
        return {name: (folder / name).read_bytes() for name in (CONFIG_FILE, WEIGHTS_FILE)}
    except OSError as error:
        raise ModelError(f"cannot read {Path(error.filename).name}: {error.strerror}") from None
