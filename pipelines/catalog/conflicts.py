"""Finds outputs that would collide, replace a source or leave the destination."""

import os
from collections.abc import Callable, Iterable
from functools import cache

from pipelines.catalog.items import CatalogItem
from pipelines.catalog.manifest import Problems
from pipelines.storage import LocalPath, StoragePath


def check_outputs(items: list[CatalogItem], destination: StoragePath, problems: Problems) -> None:
    """Also drops rows that only repeat another."""
    first: dict[str, CatalogItem] = {}
    for item in items:
        other = first.setdefault(item.output, item)
        if (other.source, other.spec) != (item.source, item.spec):
            where = f"line {other.line}" if other.line else other.source
            problems.add(
                item.line, f"{item.source} and {where} would both be written to {item.output}"
            )
    items[:] = first.values()
    real = _real_paths(is_local=isinstance(destination, LocalPath))
    root = destination.url.rstrip("/") + "/"
    sources = {path for item in items if (path := real(item.source, follow=True)).startswith(root)}
    for folder in _folders(first) & first.keys():
        problems.add(first[folder].line, f"{folder} would be both a file and a folder")
    for item in items:
        target = real(root + item.output, follow=False)
        if not target.startswith(root):
            problems.add(item.line, f"{item.output} leads outside {root} through a link")
        elif target in sources:
            problems.add(item.line, f"{target} is a source, and sources are never overwritten")
    problems.raise_any()


def lies_under(source: StoragePath, destination: StoragePath) -> Callable[[str], bool]:
    """Tells whether an output's place is under the folder `source`, also by way of links."""
    real = _real_paths(is_local=isinstance(destination, LocalPath))

    @cache
    def linked() -> set[str]:
        """Where SOURCE's files really are. Looked for only once a file is in the way."""
        if not isinstance(source, LocalPath) or not isinstance(destination, LocalPath):
            return set()
        return {real(f"{source.url}/{entry.name}", follow=True) for entry in source.walk()}

    def check(output: str) -> bool:
        target = destination / output
        return bool(target.below(source)) or real(target.url, follow=False) in linked()

    return check


def _real_paths(*, is_local: bool) -> Callable[..., str]:
    """Resolves links, looking at each folder only once."""
    folders = cache(os.path.realpath)

    def real(path: str, *, follow: bool) -> str:
        if not is_local or path.startswith("s3://"):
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
