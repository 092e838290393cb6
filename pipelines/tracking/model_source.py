"""Any MODEL of the command line, read once and ready to be sent to workers."""

from collections.abc import Iterable
from dataclasses import dataclass

from pipelines.console import note
from pipelines.environment import Device
from pipelines.storage import LocalPath, StoragePath, storage_path
from pipelines.tracking.run_models import checkpoint_model, is_checkpoint, is_run, run_model
from tsmnet.errors import ModelError
from tsmnet.models.base import StretchModel
from tsmnet.models.folder import (
    CONFIG_FILE,
    WEIGHTS_FILE,
    files_digest,
    parse_model_files,
    save_model,
)
from tsmnet.models.loading import DEFAULT_MODEL, build_model, built_in_models, stored_files


@dataclass(frozen=True)
class PinnedModel:
    """Holds the model's files, so that moving an alias cannot change a running job."""

    version: str  # with a number in place of an alias, and a checkpoint in place of its run
    files: dict[str, bytes]

    @property
    def digest(self) -> str:
        return files_digest(self.files)

    def load(self, device: str | None) -> StretchModel:
        try:
            return build_model(*parse_model_files(self.files), device)
        except ModelError as error:
            raise ModelError(f"model {self.version}: {error}") from None


def is_for_library(model: str | None) -> bool:
    """Whether `load_model` opens it: it is neither remote nor part of a run."""
    if not model or model in built_in_models():
        return True
    if model.startswith(("models:", "s3://")):
        return False
    path = model_path(model)
    return not (is_checkpoint(path) or is_run(path))


def resolve_model(model: str | None) -> PinnedModel:
    name = model or DEFAULT_MODEL
    if is_for_library(name):
        return PinnedModel(name, stored_files(name))
    if name.startswith("models:"):
        from pipelines.tracking import registry

        version = registry.find_version(name)
        return PinnedModel(version.uri, registry.download(version))
    path = model_path(name)
    path.check()
    if is_checkpoint(path):
        return PinnedModel(name, checkpoint_model(path))
    if is_run(path):
        found, files = run_model(path)
        return PinnedModel(found.url, files)
    return PinnedModel(name, _read_model_folder(path))


def device_for(models: Iterable[StretchModel], asked: Device) -> Device:
    """No GPU is held for models that cannot use one."""
    if any(model.uses_gpu for model in models):
        return asked
    if asked == "gpu":
        note("note: only the paper's network uses a GPU, so this runs on CPUs")
    return "cpu"


def write_model_folder(folder: StoragePath, files: dict[str, bytes]) -> None:
    if isinstance(folder, LocalPath):
        save_model(files, folder.path)
        return
    for name in sorted(files, key=CONFIG_FILE.__eq__):  # the config is last, and holds the checksum
        (folder / name).write(files[name])


def model_path(model: str) -> StoragePath:
    """A link to a run's checkpoint may be called anything."""
    path = storage_path(model)
    return path.followed() if is_checkpoint(path.followed()) else path


def _read_model_folder(folder: StoragePath) -> dict[str, bytes]:
    try:
        return {name: (folder / name).read() for name in (CONFIG_FILE, WEIGHTS_FILE)}
    except FileNotFoundError:
        raise ModelError(f"model {folder}: no {CONFIG_FILE} and {WEIGHTS_FILE} there") from None
