"""Finds outputs that would collide, replace a source or leave the destination."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import cache

from pipelines.catalog.items import CatalogItem
from pipelines.catalog.listing.manifest import Problems
from pipelines.storage import LocalPath, StoragePath, is_local
from tsmnet.paths.aliases import Subtree


def check_outputs(items: list[CatalogItem], destination: StoragePath, problems: Problems) -> None:
    """Also drops rows that only repeat another."""
    places = _Places(destination)
    first: dict[str, CatalogItem] = {}
    for item in items:
        other = first.setdefault(places.key(item.output), item)
        if (other.source, other.spec) != (item.source, item.spec):
            where = f"line {other.line}" if other.line else other.source
            problems.add(
                item.line, f"{item.source} and {where} would both be written to {item.output}"
            )
    items[:] = first.values()
    sources = set(places.of_sources(item.source for item in items))
    for folder in _folders(first) & first.keys():
        problems.add(
            first[folder].line, f"{first[folder].output} would be both a file and a folder"
        )
    for item in items:
        place = places.of_output(item.output)
        if place is None:
            problems.add(item.line, f"{item.output} leads outside {places.root} through a link")
        elif place in sources:
            target = places.root + item.output
            problems.add(item.line, f"{target} is a source, and sources are never overwritten")
    problems.raise_any()


def lies_under(source: StoragePath, destination: StoragePath) -> Callable[[str], bool]:
    """Tells whether an output's place is under the folder `source`, also by way of links."""
    places = _Places(destination)

    @cache
    def taken() -> set[str]:
        """Where SOURCE's files really are. Looked for only once a file is in the way."""
        if not isinstance(source, LocalPath):
            return set()
        return set(places.of_sources((source / entry.name).url for entry in source.walk()))

    def check(output: str) -> bool:
        return bool((destination / output).below(source)) or places.of_output(output) in taken()

    return check


class _Places:
    """Places below DEST, spelt so that those of one file are equal."""

    def __init__(self, destination: StoragePath) -> None:
        self.root = destination.url.rstrip("/") + "/"
        self.key = destination.name_key()
        self._tree = Subtree(destination.path) if isinstance(destination, LocalPath) else None

    def of_output(self, output: str) -> str | None:
        place = self._tree.place(self.root + output) if self._tree else output
        return place and self.key(place)

    def of_sources(self, urls: Iterable[str]) -> Iterator[str]:
        """Of those that lie in DEST. A link counts, and so does the file that it leads to."""
        for url in urls:
            if self._tree and is_local(url):
                paths = [url, os.path.realpath(url)] if os.path.islink(url) else [url]
                yield from map(self.key, filter(None, map(self._tree.place, paths)))
            elif url.startswith(self.root):
                yield url.removeprefix(self.root)


def _folders(names: Iterable[str]) -> set[str]:
    folders: set[str] = set()
    for name in names:
        while (name := name.rpartition("/")[0]) and name not in folders:
            folders.add(name)
    return folders
