"""Sidecars as rows of a catalog."""

import posixpath
from collections import defaultdict
from pathlib import Path

from pipelines.catalog.conflicts import check_outputs
from pipelines.catalog.items import CatalogItem
from pipelines.catalog.manifest import Problems
from pipelines.catalog.ownership import source_path
from pipelines.console import count, note
from pipelines.storage import StoragePath
from tsmnet.audio.names import suffix
from tsmnet.dsp.time_map import SampleMap
from tsmnet.stretch.file import Stretched, file_retime
from tsmnet.stretch.sidecars import TIMED_SUFFIXES, Neighbours, check_size, retimed
from tsmnet.stretch.spec import StretchSpec


def add_sidecars(items: list[CatalogItem], source: StoragePath, destination: StoragePath) -> None:
    by_folder = defaultdict(list)
    for item in items:
        if item.stamp is not None:
            by_folder[posixpath.dirname(item.source)].append(item)
    covers, strays = dict[str, CatalogItem](), list[str]()
    for folder, sounds in by_folder.items():
        entries = {entry.name: entry for entry in source_path(folder).files()}
        neighbours = Neighbours(entries)
        strays += [f"{folder}/{name}" for name in neighbours.strays]
        for sound in sounds:
            place, output = posixpath.split(sound.output)
            for name, new in neighbours.of(posixpath.basename(sound.source), output).items():
                _, size, stamp = entries[name]
                names = posixpath.join(place, new), posixpath.join(folder, name)
                if suffix(name) in TIMED_SUFFIXES:
                    items.append(
                        CatalogItem(
                            *names,
                            sound.spec,
                            sound.line,
                            size,
                            stamp,
                            follows=sound,
                            is_sidecar=True,
                        )
                    )
                else:  # of several albums that a manifest puts in one folder, the first
                    cover = CatalogItem(
                        *names, StretchSpec(), sound.line, size, stamp, is_sidecar=True
                    )
                    covers.setdefault(cover.output, cover)
    items += covers.values()
    check_outputs(items, destination, Problems(source))
    if strays:
        many = count(len(strays), "sidecar")
        note(f"note: passing over {many} named like no source, such as {strays[0]}")


def write_sidecar(item: CatalogItem, file: Path) -> Stretched:
    check_size(item.size, item.source)
    content = source_path(item.source).read()
    if sound := item.follows:
        spec = sound.spec
        source, output = (posixpath.basename(name) for name in (sound.source, sound.output))
        if spec.is_constant and spec.pace == "even":  # which spares fetching the audio
            content = retimed(
                item.source, content, lambda at: at / spec.speed, source=source, output=output
            )
        else:
            with source_path(sound.source).local_copy() as path:
                retime = file_retime(path, sound.source, spec)
            content = retimed(item.source, content, retime, source=source, output=output)
    file.write_bytes(content)
    return Stretched(file, SampleMap.constant(1))
