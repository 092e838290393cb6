"""Finds what tsmnet itself wrote inside a SOURCE, which is not to be stretched again."""

from bisect import bisect_left
from collections.abc import Iterable

import pyarrow.compute as pc

from pipelines.catalog.records import catalog_ledger
from pipelines.console import count, note
from pipelines.storage import Entry, StoragePath
from pipelines.storage.tables import storable
from tsmnet.paths.base import STATE_FOLDER

REPORT_MARK = "salt.json"
CORPUS_MARK = "corpus.json"


def without_our_outputs(
    source: StoragePath, entries: dict[str, Entry], state: Iterable[str]
) -> None:
    """Takes them out of `entries`. `state` names the files of every `.tsmnet` below SOURCE."""
    folders: dict[str, set[str]] = {}
    for path in state:
        folder, _, name = f"/{path}".partition(f"/{STATE_FOLDER}/")
        if folder:  # or else it is SOURCE itself, and so asked for
            folders.setdefault(folder[1:], set()).add(name)
    ordered = sorted(entries) if folders else []
    for folder, names in sorted(folders.items()):
        first, stop = bisect_left(ordered, f"{folder}/"), bisect_left(ordered, f"{folder}0")
        inside = [name for name in ordered[first:stop] if name in entries]  # "0" follows "/"
        if inside and REPORT_MARK not in names:
            # File by file: the folder may hold recordings too.
            key = (source / folder).name_key()
            outputs = set(map(key, _outputs(source / folder)))
            inside = [name for name in inside if key(storable(name[len(folder) + 1 :])) in outputs]
        for name in inside:
            del entries[name]
        if inside:
            files = count(len(inside), "file")
            note(f"note: passing over {files} that tsmnet wrote in {source / folder}")


def _outputs(destination: StoragePath) -> set[str]:
    if (destination / CORPUS_MARK).stat():  # its ledger is of another kind
        return set()
    rows = catalog_ledger(destination).load(["output", "output_size"])
    return set(rows.filter(pc.field("output_size").is_valid())["output"].to_pylist())
