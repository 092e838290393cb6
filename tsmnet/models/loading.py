"""From a model's name or path to a model that runs."""

import os
import re
import shlex
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import ValidationError

from tsmnet.errors import ModelError, WrongTypeError, describe_invalid, full_install_advice
from tsmnet.models.base import StretchModel, Weights
from tsmnet.models.folder import (
    CONFIG_FILE,
    WEIGHTS_FILE,
    is_migrated,
    model_files,
    parse_model_files,
    read_model_files,
)
from tsmnet.text.secrets import without_secrets

# Named, not imported: each architecture brings libraries that take a second to load.
ARCHITECTURES = {
    "neuralgram": "tsmnet.models.neuralgram.model:NeuralgramModel",
    "hybrid": "tsmnet.models.hybrid.model:HybridModel",
    "wsola": "tsmnet.models.baselines:WsolaModel",
    "phase-vocoder": "tsmnet.models.baselines:PhaseVocoderModel",
}

BUILT_IN_FOLDER = Path(__file__).with_name("built_in")
DEFAULT_MODEL = "hybrid"
LIVE_MODEL = "live"


def built_in_models() -> list[str]:
    return sorted(path.parent.name for path in BUILT_IN_FOLDER.glob(f"*/{CONFIG_FILE}"))


def load_model(model: str | os.PathLike[str] | None, device: object = None) -> StretchModel:
    """A built-in name, a model folder, or an authors' checkpoint. None is the default model."""
    model = DEFAULT_MODEL if model is None else model
    if not isinstance(model, str | os.PathLike):
        raise WrongTypeError(f"a model is a name or a path, not {type(model).__name__}")
    name = without_secrets(os.fspath(model))
    if isinstance(model, str) and re.match(r"(models|runs):/|s3://", model):
        raise ModelError(
            f"model {name}: the library loads only built-in and local models; fetch this one with"
            f" `tsmnet models export {shlex.quote(name)} FOLDER`, and give that folder"
        )
    try:
        return build_model(*_read(_path_of(model)), device)
    except ModelError as error:
        raise ModelError(f"model {name}: {error}") from None


def stored_files(model: str) -> dict[str, bytes]:
    """The files that identify it. A migration must not change them, or catalogs would be redone."""
    loaded = load_model(model, "cpu")
    if (folder := _folder_of(_path_of(model))) and is_migrated(files := read_model_files(folder)):
        return files
    return model_files(loaded.config, loaded.weights)


def build_model(settings: dict[str, Any], weights: Weights, device: object = None) -> StretchModel:
    name = settings.get("architecture")
    if not isinstance(name, str) or name not in ARCHITECTURES:
        raise ModelError(f"unknown architecture {name!r}; known: {', '.join(ARCHITECTURES)}")
    module, _, attribute = ARCHITECTURES[name].partition(":")
    architecture: type[StretchModel] = getattr(_imported(module), attribute)
    try:
        config = architecture.config_type.model_validate(settings)
    except ValidationError as error:
        raise ModelError(f"its settings are wrong: {describe_invalid(error)}") from None
    return architecture(config, weights, None if device is None else str(device))


def _imported(module: str) -> ModuleType:
    try:
        return import_module(module)
    except ModuleNotFoundError as missing:
        raise ModelError(full_install_advice(missing)) from None


def _path_of(model: str | os.PathLike[str]) -> Path:
    built_in = isinstance(model, str) and model in built_in_models()
    return BUILT_IN_FOLDER / model if built_in else Path(model).expanduser()


def _folder_of(path: Path) -> Path | None:
    """If it is a model folder, or one of the files there."""
    folder = path.parent if path.name in (CONFIG_FILE, WEIGHTS_FILE) else path
    return folder if (folder / CONFIG_FILE).exists() or (folder / WEIGHTS_FILE).exists() else None


def _read(path: Path) -> tuple[dict[str, Any], Weights]:
    if not path.exists():
        names = ", ".join(built_in_models())
        raise ModelError(f"no such file or folder, and not a built-in name ({names})")
    if folder := _folder_of(path):
        return parse_model_files(read_model_files(folder))
    if path.is_file() or (path / "args.yml").exists():
        settings, weights = _imported("tsmnet.models.neuralgram.authors").read_checkpoint(path)
        return settings, weights
    hint = f"; did you mean {path / 'model'}?" if (path / "model" / CONFIG_FILE).exists() else ""
    raise ModelError(f"the folder has neither {CONFIG_FILE} nor the authors' args.yml{hint}")
