"""Sidecars as rows of a catalog."""

import posixpath
from collections import defaultdict
from collections.abc import Sequence

from pipelines.catalog.items import CatalogItem
from pipelines.catalog.listing.conflicts import check_outputs
from pipelines.catalog.listing.manifest import Problems
from pipelines.console import count, note
from pipelines.storage import StoragePath, path_at
from tsmnet.audio.names import suffix
from tsmnet.stretch.files.neighbours import TIMED_SUFFIXES, Neighbours
from tsmnet.stretch.spec import StretchSpec


def add_sidecars(items: list[CatalogItem], source: StoragePath, destination: StoragePath) -> None:
    by_folder = defaultdict(list)
    for item in items:
        if item.stamp is not None:
            by_folder[item.source.rpartition("/")[0]].append(item)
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
