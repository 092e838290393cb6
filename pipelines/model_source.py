"""Any MODEL of the command line, read once and ready to be sent to workers."""

from dataclasses import dataclass

from pipelines.storage import LocalPlace, Place, place
from tsmnet.errors import ModelError
from tsmnet.models.base import StretchModel
from tsmnet.models.folder import (
    CONFIG_FILE,
    WEIGHTS_FILE,
    files_digest,
    model_files,
    parse_model_files,
    save_model,
)
from tsmnet.models.loading import DEFAULT_MODEL, build_model, load_model


@dataclass(frozen=True)
class PinnedModel:
    """Holds the model's files, so that moving an alias cannot change a running job."""

    version: str  # for a registered model, with its number in place of any alias
    files: dict[str, bytes]

    @property
    def digest(self) -> str:
        return files_digest(self.files)

    def load(self, device: str | None = None) -> StretchModel:
        try:
            return build_model(*parse_model_files(self.files), device)
        except ModelError as error:
            raise ModelError(f"model {self.version}: {error}") from None


def is_remote(model: str | None) -> bool:
    return bool(model and model.startswith(("models:", "s3://")))


def resolve_model(model: str | None) -> PinnedModel:
    name = model or DEFAULT_MODEL
    if name.startswith("models:"):
        from pipelines import registry

        version = registry.find_version(name)
        return PinnedModel(version.uri, registry.download(version))
    if name.startswith("s3://"):
        return PinnedModel(name, _read_model_folder(place(name)))
    loaded = load_model(name, "cpu")
    return PinnedModel(name, model_files(loaded.config, loaded.weights))


def write_model_folder(folder: Place, files: dict[str, bytes]) -> None:
    if isinstance(folder, LocalPlace):
        save_model(files, folder.path)
        return
    for name in (WEIGHTS_FILE, CONFIG_FILE):  # the config comes last and holds the checksum
        (folder / name).write(files[name])


def _read_model_folder(folder: Place) -> dict[str, bytes]:
    folder.check()
    try:
        return {name: (folder / name).read() for name in (CONFIG_FILE, WEIGHTS_FILE)}
    except FileNotFoundError:
        raise ModelError(f"model {folder}: no {CONFIG_FILE} and {WEIGHTS_FILE} there") from None
