"""Finds outputs that would collide, replace a source or leave the destination."""

import os
from collections.abc import Callable, Iterable
from functools import cache

from pipelines.catalog.manifest import Problems
from pipelines.catalog.wanted import Wanted
from pipelines.storage import LocalPlace, Place


def check_outputs(wanted: list[Wanted], destination: Place, problems: Problems) -> None:
    """Also drops rows that only repeat another."""
    first: dict[str, Wanted] = {}
    for item in wanted:
        other = first.setdefault(item.output, item)
        if (other.source, other.change) != (item.source, item.change):
            where = f"line {other.line}" if other.line else other.source
            problems.add(
                item.line, f"{item.source} and {where} would both be written to {item.output}"
            )
    wanted[:] = first.values()
    real = _real_paths(isinstance(destination, LocalPlace))
    root = destination.url.rstrip("/") + "/"
    sources = {path for item in wanted if (path := real(item.source, True)).startswith(root)}
    for folder in _folders(first) & first.keys():
        problems.add(first[folder].line, f"{folder} would be both a file and a folder")
    for item in wanted:
        target = real(root + item.output, False)
        if not target.startswith(root):
            problems.add(item.line, f"{item.output} leads outside {root} through a link")
        elif target in sources:
            problems.add(item.line, f"{target} is a source, and sources are never overwritten")
    problems.raise_any()


def _real_paths(is_local: bool) -> Callable[[str, bool], str]:
    """Resolves links, looking at each folder only once."""
    folders = cache(os.path.realpath)

    def real(path: str, follow: bool) -> str:
        if not is_local or not path.startswith("/"):
            return path
        if follow and os.path.islink(path):
            return os.path.realpath(path)
        folder, _, name = path.rpartition("/")
        return f"{folders(folder or '/').rstrip('/')}/{name}"

    return real


def _folders(names: Iterable[str]) -> set[str]:
    folders: set[str] = set()
    for name in names:
        while (name := name.rpartition("/")[0]) and name not in folders:
            folders.add(name)
    return folders
