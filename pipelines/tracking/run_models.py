"""A run or one of its checkpoints as a model, also while the run goes on and prunes them."""

from pipelines.console import note
from pipelines.storage import StoragePath
from pipelines.storage.checkpoint_files import (
    CHECKPOINT_FOLDER,
    RUN_FILE,
    SUFFIX,
    Header,
    Listed,
    Tensors,
    list_checkpoints,
    model_weights,
    read_checkpoint,
    read_header,
)
from tsmnet.errors import ModelError
from tsmnet.models.folder import (
    CONFIG_FILE,
    WEIGHTS_FILE,
    files_of_version,
    model_files,
    parse_model_files,
)
from tsmnet.models.loading import build_model

LOOKS_AT_A_BUSY_RUN = 20


def is_run(path: StoragePath) -> bool:
    return bool((path / RUN_FILE).stat())


def is_checkpoint(path: StoragePath) -> bool:
    return path.name.endswith(SUFFIX) and path.name != WEIGHTS_FILE


def checkpoint_model(file: StoragePath) -> dict[str, bytes]:
    if found := read_checkpoint(file):
        return _model_files(file, *found)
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
        if header and (found := read_checkpoint(file)):
            note(f"Using {file}, {why}")
            return file, _model_files(file, *found)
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


def _model_files(file: StoragePath, header: Header, tensors: Tensors) -> dict[str, bytes]:
    settings = header.model
    if settings is None:
        from pipelines.storage.tables import read_document  # pyarrow is slow to import

        if (stored := read_document(file.parent.parent / RUN_FILE)) is None:
            raise ModelError(
                f"model {file}: a checkpoint of format version 1 opens only in its run's"
                f" {CHECKPOINT_FOLDER} folder, because its settings are in {RUN_FILE}"
            )
        settings = stored["recipe"]["model"]
    weights = model_weights(tensors)
    try:
        if header.is_old_hybrid:  # in its own version, so that it keeps its digest
            files = files_of_version(settings.get("version", 1), settings, weights)
            build_model(*parse_model_files(files), "cpu")
            return files
        model = build_model(settings, weights, "cpu")
    except ModelError as error:
        raise ModelError(f"model {file}: {error}") from None
    return model_files(model.config, model.weights)
