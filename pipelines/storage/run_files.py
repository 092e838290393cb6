"""The run format: its file, and its checkpoints, each with its checksum in its name."""

import hashlib
import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from pipelines.storage import run_migrations as migrations
from pipelines.storage.formats import Format, check_version
from tsmnet.errors import ModelError
from tsmnet.models.folder import model_files, parse_model_files
from tsmnet.models.loading import build_model
from tsmnet.paths.base import StoragePath
from tsmnet.text.documents import parse_json

RUN_FILE = "run.json"
CHECKPOINT_FOLDER = "checkpoints"
SUFFIX = ".safetensors"
NAME = re.compile(r"(\d+)-stage(\d+)-step(\d+)-(interim-)?[0-9a-f]{16}\.safetensors")
MODEL_PREFIX = "model/"  # of the tensors that are exported
SIZE_BYTES = 8  # safetensors starts with its header's size
Tensors = dict[str, np.ndarray]


@dataclass(frozen=True, order=True)
class Listed:
    serial: int  # rises with every save, also after a rollback
    stage: int
    step: int
    name: str

    @property
    def is_interim(self) -> bool:
        """Saved by the clock or at a stop, and so at a step that differs from run to run."""
        return "-interim-" in self.name


@dataclass(frozen=True)
class Header:
    progress: dict[str, Any]
    model: dict[str, Any] | None  # its settings
    version: int = Format.RUN.version  # that it was written in


def read_run(run: StoragePath) -> dict[str, Any] | None:
    """The run's file, or None if there is none."""
    found = _read_run_as_stored(run)
    return migrations.migrated_run(*found) if found else None


def _read_run_as_stored(run: StoragePath) -> tuple[dict[str, Any], int] | None:
    from pipelines.storage.tables import read_versioned_document  # pyarrow is slow to import

    return read_versioned_document(run / RUN_FILE)


def list_checkpoints(folder: StoragePath) -> list[Listed]:
    """Oldest first."""
    matches = (NAME.fullmatch(entry.name) for entry in folder.walk())
    return sorted(Listed(int(m[1]), int(m[2]), int(m[3]), m[0]) for m in matches if m)


def write_checkpoint(
    folder: StoragePath, serial: int, header: Header, tensors: Tensors, *, is_interim: bool = False
) -> str:
    """Returns the file's name."""
    progress = header.progress
    document = {"format_version": Format.RUN.version, **progress, "model": header.model}
    content = safetensors.numpy.save(tensors, {"tsmnet": json.dumps(document)})
    place = f"stage{progress['stage']}-step{progress['step']}{'-interim' * is_interim}"
    name = f"{serial:06d}-{place}-{_digest(content)}{SUFFIX}"
    (folder / name).write(content)
    return name


def read_checkpoint(file: StoragePath) -> tuple[Header, Tensors] | None:
    """None if it is damaged or gone."""
    found = _read_as_stored(file)
    return found and (found[0], dict(migrations.migrated_tensors(found[1], found[0].version)))


def read_model(file: StoragePath) -> dict[str, bytes] | None:
    """A checkpoint as the files of a model folder. None if it is damaged or gone."""
    if not (found := _read_as_stored(file)):
        return None
    header, weights = found[0], model_weights(found[1])
    run = None if header.model else _read_run_as_stored(file.parent.parent)
    try:
        settings = header.model or migrations.model_settings(run and run[0])
        if files := migrations.model_as_exported(settings, weights, header.version):
            build_model(*parse_model_files(files), "cpu")
            return files
        model = build_model(settings, weights, "cpu")
    except ModelError as error:
        raise ModelError(f"model {file}: {error}") from None
    return model_files(model.config, model.weights)


def _read_as_stored(file: StoragePath) -> tuple[Header, Tensors] | None:
    """A renamed copy has no checksum to compare."""
    content = file.read_if_present()
    if content is None or (NAME.fullmatch(file.name) and _digest(content) not in file.name):
        return None
    header = _parse_header(file, content[SIZE_BYTES : _header_end(content)])
    try:
        return (header, safetensors.numpy.load(content)) if header else None
    except SafetensorError:
        return None


def read_header(file: StoragePath) -> Header | None:
    """The same without the tensors, which can be 500 MB, and so without the checksum."""
    try:
        end = _header_end(file.read(0, SIZE_BYTES))
        entry = file.stat()
        if entry is None or end > entry.size:
            return None
        return _parse_header(file, file.read(SIZE_BYTES, end))
    except FileNotFoundError:
        return None


def model_weights(tensors: Tensors) -> Tensors:
    return {
        k.removeprefix(MODEL_PREFIX): v for k, v in tensors.items() if k.startswith(MODEL_PREFIX)
    }


def _header_end(content: bytes) -> int:
    return SIZE_BYTES + int.from_bytes(content[:SIZE_BYTES], "little")


def _parse_header(file: StoragePath, text: bytes) -> Header | None:
    try:
        names = parse_json(text)
        document = parse_json(names["__metadata__"]["tsmnet"])
        version = int(document.pop("format_version"))
    except (ValueError, KeyError, TypeError, AttributeError):
        return None
    check_version(file, Format.RUN, version)
    model = document.pop("model", None)
    return Header(migrations.migrated_progress(document, version, names), model, version)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
