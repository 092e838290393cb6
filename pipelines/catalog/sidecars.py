"""Sidecars as rows of a catalog."""

import posixpath
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from pipelines.catalog.conflicts import check_outputs
from pipelines.catalog.items import CatalogItem
from pipelines.catalog.manifest import Problems
from pipelines.console import count, note
from pipelines.storage import StoragePath, path_at
from tsmnet.audio.names import suffix
from tsmnet.dsp.timing.time_map import SampleMap
from tsmnet.errors import AudioError
from tsmnet.stretch.file import Stretched, file_retime
from tsmnet.stretch.neighbours import TIMED_SUFFIXES, Neighbours
from tsmnet.stretch.sidecars import Followed, check_size, retimed
from tsmnet.stretch.spec import StretchSpec
from tsmnet.text.retiming import Retime

UNSTAMPED_SUFFIXES = (".aif", ".aiff", ".flac", ".mp3", ".wav")  # whose clock cannot jump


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
            entries[name].size,
            entries[name].stamp,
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


def write_sidecar(item: CatalogItem, source: Path, file: Path) -> Stretched:
    check_size(source.stat().st_size, item.source)
    sounds = [
        Followed(posixpath.basename(sound.source), posixpath.basename(sound.output), _retime(sound))
        for sound in item.follows
    ]
    file.write_bytes(retimed(item.source, source.read_bytes(), sounds))
    return Stretched(file, SampleMap.constant(1))


@lru_cache(maxsize=4)  # subtitles in several languages come one after the other
def _retime(sound: CatalogItem) -> Retime:
    spec = sound.spec
    if spec.is_constant and spec.pace == "even" and suffix(sound.source) in UNSTAMPED_SUFFIXES:
        return lambda seconds: seconds / spec.speed  # which spares fetching the audio
    try:
        with path_at(sound.source).local_copy() as path:
            return file_retime(path, sound.source, spec)
    except FileNotFoundError:
        raise AudioError(f"{sound.source}: it is no longer there") from None
