"""Sidecars as rows of a catalog."""

import posixpath
from collections import defaultdict
from collections.abc import Sequence

import pyarrow.compute as pc

from pipelines.catalog.items import CatalogItem
from pipelines.catalog.listing.conflicts import check_outputs
from pipelines.catalog.listing.manifest import Problems
from pipelines.console import count, note
from pipelines.storage import StoragePath, path_at
from pipelines.storage.tables import storable
from pipelines.work.ledger import Ledger
from tsmnet.audio.names import suffix
from tsmnet.stretch.files.sidecars import TIMED_SUFFIXES, Neighbours
from tsmnet.stretch.spec import StretchSpec


def add_sidecars(items: list[CatalogItem], source: StoragePath, destination: StoragePath) -> None:
    by_folder = _by_folder(items)
    covers, strays = dict[str, CatalogItem](), list[str]()
    key = destination.name_key()
    for folder, sounds in by_folder.items():
        found, passed_over = _in_folder(path_at(sounds[0].source).parent, sounds)
        strays += [f"{folder}/{name}" for name in passed_over]
        for item in found:
            if item.follows:
                items.append(item)
            else:  # of several albums that a manifest puts in one folder, the first
                covers.setdefault(key(item.output), item)
    items += covers.values()
    check_outputs(items, destination, Problems(source))
    if strays:
        many = count(len(strays), "sidecar")
        note(f"note: passing over {many} whose audio is not in this job, such as {strays[0]}")


def earlier_sidecars(items: list[CatalogItem], ledger: Ledger) -> list[CatalogItem]:
    """The timed ones that an earlier run wrote, which must stay in step with their sounds."""
    outputs = ledger.load(["output"])["output"]
    endings = "|".join(ending[1:] for ending in TIMED_SUFFIXES)
    is_timed = pc.match_substring_regex(outputs, rf"\.({endings})$", ignore_case=True)
    if not (written := set(outputs.filter(is_timed).to_pylist())):
        return []
    folders = set(map(posixpath.dirname, written))
    near = [item for item in items if storable(posixpath.dirname(item.output)) in folders]
    found = (
        item
        for sounds in _by_folder(near).values()
        for item in _in_folder(path_at(sounds[0].source).parent, sounds)[0]
    )
    return [*{item.output: item for item in found if storable(item.output) in written}.values()]


def _by_folder(items: list[CatalogItem]) -> dict[str, list[CatalogItem]]:
    by_folder = defaultdict(list)
    for item in items:
        if item.stamp is not None:
            by_folder[item.source.rpartition("/")[0]].append(item)
    return by_folder


def _in_folder(
    folder: StoragePath, sounds: Sequence[CatalogItem]
) -> tuple[list[CatalogItem], list[str]]:
    """Also returns the names of those that cannot follow."""
    entries = {entry.name: entry for entry in folder.files()}
    sizes = {name: entry.size for name, entry in entries.items()}
    neighbours = Neighbours(sizes, lambda name: (folder / name).read())

    def sidecar(name: str, new_name: str, follows: Sequence[CatalogItem]) -> CatalogItem:
        first, is_timed = follows[0], suffix(name) in TIMED_SUFFIXES
        return CatalogItem(
            posixpath.join(posixpath.dirname(first.output), new_name),
            posixpath.join(posixpath.dirname(first.source), name),
            first.spec if is_timed else StretchSpec(),
            first.line,
            *entries[name][1:],
            follows=tuple(follows) if is_timed else (),
            is_sidecar=True,
        )

    items, strays = list[CatalogItem](), neighbours.strays
    by_place = defaultdict[str, dict[str, CatalogItem]](dict)
    for sound in sounds:
        name, (place, output) = posixpath.basename(sound.source), posixpath.split(sound.output)
        by_place[place].setdefault(name, sound)
        items += [sidecar(*names, [sound]) for names in neighbours.of(name, output).items()]
    for sheet, files in neighbours.albums.items():
        whole = [placed for placed in by_place.values() if placed.keys() >= set(files)]
        items += [sidecar(sheet, sheet, [placed[name] for name in files]) for placed in whole]
        strays += [sheet] * (not whole)
    return items, strays
