"""A run or one of its checkpoints as a model, also while the run goes on and prunes them."""

from pipelines.console import note
from pipelines.storage import StoragePath
from pipelines.storage.checkpoint_files import (
    CHECKPOINT_FOLDER,
    RUN_FILE,
    SUFFIX,
    Listed,
    list_checkpoints,
    read_header,
    read_model,
)
from tsmnet.errors import ModelError
from tsmnet.models.folder import (
    CONFIG_FILE,
    WEIGHTS_FILE,
)

LOOKS_AT_A_BUSY_RUN = 20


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
