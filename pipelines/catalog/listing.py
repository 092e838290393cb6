"""Every output that a catalog job asks for, checked before any work starts."""

import os
import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from pipelines.catalog.manifest import Line, Problems, read_manifest
from pipelines.catalog.naming import output_name, speed_label
from pipelines.storage import Entry, LocalPlace, Place, place
from pipelines.storage.place import STATE_FOLDER
from tsmnet.audio.formats import BY_SUFFIX, format_named_by
from tsmnet.audio.names import OTHER_SUFFIXES, is_litter, is_named_as_audio, suffix
from tsmnet.change import Change
from tsmnet.errors import UsageError

LOOKUPS_BEFORE_LISTING = 2000  # beyond this, listing a bucket is cheaper than asking for each


class Wanted(NamedTuple):
    output: str  # below the destination
    source: str  # a path or URL
    change: Change
    line: int = 0
    size: int = 0
    stamp: str | None = None  # None if the source is missing


def list_folder(
    source: Place, destination: Place, changes: Sequence[Change], format: str | None
) -> list[Wanted]:
    inside = destination.below(source)
    if inside == "":
        raise UsageError(
            f"{destination} is the source folder itself; sources are never overwritten"
        )
    entries = {
        entry.name: entry
        for entry in source.walk()
        if suffix(entry.name) not in OTHER_SUFFIXES
        and not is_litter(entry.name)
        and not (inside and entry.name.startswith(f"{inside}/"))
    }
    wanted, root = [], source.url.rstrip("/")
    for name, entry in entries.items():
        output = output_name(name, format)
        if output != name and not format and output in entries:  # a video beside its sound track
            output = name + suffix(output)
        for change in changes:
            labelled = f"{speed_label(change)}/{output}" if len(changes) > 1 else output
            wanted.append(Wanted(labelled, f"{root}/{name}", change, 0, entry.size, entry.stamp))
    _check(wanted, destination, Problems(source))
    return wanted


def list_manifest(
    manifest: Place, destination: Place, changes: Sequence[Change], base: Change, format: str | None
) -> list[Wanted]:
    """`changes` are for rows without a speed; a row's own speed is applied to `base`."""
    problems, wanted = Problems(manifest), list[Wanted]()
    at_speed = cache(lambda speed: replace(base, speed=speed))
    folder, root = manifest.parent.url.rstrip("/") + "/", destination.url.rstrip("/") + "/"
    for line in read_manifest(manifest, problems):
        try:
            source = _located(line.path, folder)
            output = _output(line, source, folder, root, format)
            own = changes if line.speed is None else [at_speed(line.speed)]
            if not own:
                raise UsageError("the row has no speed; add one, or give --speed for such rows")
            for change in own:
                labelled = f"{speed_label(change)}/{output}" if len(own) > 1 else output
                wanted.append(Wanted(labelled, source, change, line.number))
        except UsageError as error:
            problems.add(line.number, str(error))
    _check(wanted, destination, problems)
    found = _look_up({item.source for item in wanted})
    for index, item in enumerate(wanted):
        if facts := found.get(item.source):
            wanted[index] = Wanted(*item[:4], *facts)
    return wanted


def _located(path: str, folder: str) -> str:
    """Relative paths start at the manifest's folder; Windows writes them with backslashes."""
    if "\\" in path and not os.path.exists(posixpath.join(folder, path)):
        path = path.replace("\\", "/")
    if path[1:3] == ":/":
        raise UsageError(f"{path} names a Windows drive; write paths relative to the manifest")
    if "://" in path:
        return place(path).url
    path = os.path.expanduser(path) if path.startswith("~/") else path
    scheme, _, joined = (path if path.startswith("/") else folder + path).rpartition("://")
    return f"{scheme}://{posixpath.normpath(joined)}" if scheme else posixpath.normpath(joined)


def _output(line: Line, source: str, folder: str, root: str, format: str | None) -> str:
    if line.output is None:
        return output_name(source.removeprefix(folder).removeprefix("s3://").lstrip("/"), format)
    given = line.output.replace("\\", "/").removeprefix(root)
    if given.endswith("/"):
        given += output_name(source.rpartition("/")[2], format)
    output = posixpath.normpath(given)
    if (
        "://" in given
        or given[1:3] == ":/"
        or output.partition("/")[0] in ("", ".", "..", "~", STATE_FOLDER)
    ):
        raise UsageError(f"the output {line.output} is not inside {root}")
    if not format and not format_named_by(output) and is_named_as_audio(output):
        raise UsageError(f"cannot write {suffix(output)}; use one of {' '.join(BY_SUFFIX)}")
    return output_name(output, format) if format else output


def _check(wanted: list[Wanted], destination: Place, problems: Problems) -> None:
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


def _look_up(sources: set[str]) -> dict[str, tuple[int, str]]:
    """The size and stamp of each source that exists."""
    by_bucket = defaultdict(list)
    for source in sources:
        by_bucket[source.split("/", 3)[2] if source.startswith("s3://") else ""].append(source)
    found = ((url, LocalPlace(url).stat()) for url in by_bucket.pop("", []))
    facts = {url: (entry.size, entry.stamp) for url, entry in found if entry}
    for urls in by_bucket.values():
        facts |= {url: (e.size, e.stamp) for url, e in _in_bucket(urls) if e and url in sources}
    return facts


def _in_bucket(urls: list[str]) -> Iterator[tuple[str, Entry | None]]:
    common = place(os.path.commonprefix(urls).rpartition("/")[0] if len(urls) > 1 else urls[0])
    common.check()
    if len(urls) > LOOKUPS_BEFORE_LISTING:
        yield from ((f"{common}/{entry.name}", entry) for entry in common.walk(hidden=True))
        return
    with ThreadPoolExecutor(16) as threads:
        yield from zip(urls, threads.map(lambda url: place(url).stat(), urls), strict=True)
