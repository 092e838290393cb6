"""Any MODEL of the command line, also a run that goes on, read once and ready for the workers."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from pipelines.console import note
from pipelines.environment import Device, is_submitted_job
from pipelines.storage import LocalPath, StoragePath, storage_path
from pipelines.storage.run_files import (
    CHECKPOINT_FOLDER,
    RUN_FILE,
    SUFFIX,
    Listed,
    list_checkpoints,
    read_header,
    read_model,
)
from tsmnet.errors import ModelError
from tsmnet.models.base import StretchModel
from tsmnet.models.folder import (
    CONFIG_FILE,
    WEIGHTS_FILE,
    files_digest,
    parse_model_files,
    save_model,
)
from tsmnet.models.loading import (
    DEFAULT_MODEL,
    build_model,
    built_in_models,
    load_model,
    stored_files,
)

LOOKS_AT_A_BUSY_RUN = 20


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


def loaded_model(name: str | None, device: Device) -> StretchModel:
    model = load_model(name, "cpu") if is_for_library(name) else resolve_model(name).load("cpu")
    device = device_for([model], device)
    # A submitted job has reserved no GPU, whichever it can see.
    if device == "cpu" or (device == "auto" and is_submitted_job()):
        return model
    from tsmnet.models.devices import choose_device

    with warnings.catch_warnings(record=True) as caught:
        chosen = choose_device("cuda" if device == "gpu" else None)
    for warning in caught:
        note(f"warning: {warning.message}")
    return model if chosen.type == "cpu" else type(model)(model.config, model.weights, str(chosen))


def is_run(path: StoragePath) -> bool:
    return bool((path / RUN_FILE).stat())


def is_checkpoint(path: StoragePath) -> bool:
    return path.name.endswith(SUFFIX) and path.name != WEIGHTS_FILE


def checkpoint_model(file: StoragePath) -> dict[str, bytes]:
    if files := read_model(file):
        return files
    if file.stat():
        raise ModelError(f"model {file}: it is damaged, or not a checkpoint of `tsmnet train`")
    raise ModelError(f"model {file}: no such file; a run prunes checkpoints, so name its folder")


def run_model(run: StoragePath) -> tuple[StoragePath, dict[str, bytes]]:
    """The best so far, and where it was found."""
    folder = run / CHECKPOINT_FOLDER
    damaged: set[Listed] = set()
    for _ in range(LOOKS_AT_A_BUSY_RUN):
        listing = list_checkpoints(folder)
        if not (usable := [listed for listed in listing if listed not in damaged]):
            return _exported(run)
        chosen = usable[-1]
        why = "the newest, because none has been validated yet"
        header = read_header(folder / chosen.name)
        if header and (by_stage := header.progress["best"]):
            serial = by_stage[max(by_stage, key=int)]["serial"]
            best = next((listed for listed in usable if listed.serial == serial), None)
            if not best and list_checkpoints(folder) != listing:
                continue  # a better one took its place during the listing
            chosen = best or chosen
            why = "the best by validation" if best else "the newest, because the best is lost"
        file = folder / chosen.name
        if header and (files := read_model(file)):
            note(f"Using {file}, {why}")
            return file, files
        if file.stat():  # or else it was pruned since the listing
            note(f"warning: {file} is damaged; looking for another")
            damaged.add(chosen)
    raise ModelError(f"model {run}: none of its checkpoints could be read")


def _exported(run: StoragePath) -> tuple[StoragePath, dict[str, bytes]]:
    """For a finished run whose checkpoints were removed to save room."""
    for folder in (run / "best", run / "model"):
        if (folder / CONFIG_FILE).stat():
            return folder, {name: (folder / name).read() for name in (CONFIG_FILE, WEIGHTS_FILE)}
    raise ModelError(f"model {run}: the run has no intact checkpoint yet")
