"""Every output that a catalog job asks for, checked before any work starts."""

import os
import posixpath
import re
import sys
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import BinaryIO

import pyarrow.compute as pc

from pipelines.catalog.items import CatalogItem, collector_paused
from pipelines.catalog.listing.conflicts import check_outputs
from pipelines.catalog.listing.manifest import Line, Problems, read_manifest
from pipelines.catalog.records import catalog_ledger
from pipelines.console import count, note
from pipelines.data.listings import AUDIO_FOLDER
from pipelines.storage import Entry, LocalPath, StoragePath, is_local, path_at, storage_path
from pipelines.storage.tables import storable
from tsmnet.audio.names import OTHER_SUFFIXES, is_litter, is_named_as_audio, suffix
from tsmnet.audio.write.formats import BY_SUFFIX
from tsmnet.errors import UsageError
from tsmnet.paths.base import STATE_FOLDER
from tsmnet.rhythm.stated import parse_tempo
from tsmnet.stretch.files.outputs import MUXERS, WriteOptions, speed_label
from tsmnet.stretch.options import Wording, parse_duration
from tsmnet.stretch.spec import SourceTempo, StretchSpec
from tsmnet.text.numbers import parse_number

IS_WINDOWS = sys.platform == "win32"
# It would refuse such a name, shorten it, or take it for a device or a hidden stream.
UNFIT_FOR_WINDOWS = re.compile(
    r'[<>:"|?*]|[. ](/|$)|(^|/)(con|prn|aux|nul|com[1-9]|lpt[1-9])([./]|$)', re.IGNORECASE
)
LOOKUPS_BEFORE_LISTING = 2000  # beyond this, listing a bucket is cheaper than asking for each
REPORT_MARK = "salt.json"
CORPUS_MARK = "corpus.json"


@collector_paused()
def list_folder(
    source: StoragePath,
    destination: StoragePath,
    specs: Sequence[StretchSpec],
    options: WriteOptions,
) -> list[CatalogItem]:
    def is_wanted(name: str) -> bool:
        if AUDIO_FOLDER.search(name) or suffix(name) in (".parquet", ".tar"):
            of_a_data_set.append(name)
        return suffix(name) not in OTHER_SUFFIXES

    of_a_data_set = list[str]()
    entries, key = folder_entries(source, destination, is_wanted), destination.name_key()
    if of_a_data_set:
        note(f"hint: {of_a_data_set[0]} looks like part of a data set, which --labels takes along")
    items = []
    root = source.url.rstrip("/")
    taken = cache(lambda: set(map(key, entries)))
    for name, entry in entries.items():
        output = options.output_name(name, partial(_opened, f"{root}/{name}"))
        # A video beside its own sound track.
        if output != name and not options.format and key(output) in taken():
            output = name + suffix(output)
        for spec in specs:
            labelled = f"{speed_label(spec)}/{output}" if len(specs) > 1 else output
            items.append(CatalogItem(labelled, f"{root}/{name}", spec, 0, *entry[1:]))
    check_outputs(items, destination, Problems(source))
    return items


def folder_entries(
    source: StoragePath, destination: StoragePath, is_wanted: Callable[[str], bool]
) -> dict[str, Entry]:
    """The files of SOURCE, less litter and what jobs have written there."""
    inside = destination.below(source)
    if inside == "":
        raise UsageError(
            f"{destination} is the source folder itself; sources are never overwritten"
        )
    entries = {}
    state = []
    for entry in source.walk(state=True):
        if STATE_FOLDER in entry.name and STATE_FOLDER in entry.name.split("/"):
            state.append(entry.name)
        elif not is_litter(entry.name) and is_wanted(entry.name):
            entries[entry.name] = entry
    without_our_outputs(source, entries, state)
    key = destination.name_key()
    if inside and (in_destination := [n for n in entries if key(n).startswith(key(f"{inside}/"))]):
        note(f"note: passing over {count(len(in_destination), 'other file')} in DEST")
        for name in in_destination:
            del entries[name]
    return entries


@collector_paused()
def list_manifest(
    manifest: StoragePath,
    destination: StoragePath,
    specs: Sequence[StretchSpec],
    base: StretchSpec,
    options: WriteOptions,
) -> list[CatalogItem]:
    """`specs` are for rows without a speed; a row's own speed or duration is applied to `base`."""
    # Data sets often list their files' present lengths under that name.
    takes_durations = not specs or bool(base.speed_range)
    unused_durations = 0
    problems = Problems(manifest)
    items = list[CatalogItem]()
    at_speed = cache(lambda speed, ramp: replace(base, speed=speed, ramp=ramp, speed_range=None))
    # A linked manifest's paths start beside the real file, or else beside the link.
    real, given = (file.parent.url.rstrip("/") + "/" for file in (manifest.followed(), manifest))
    root = destination.url.rstrip("/") + "/"
    for line in read_manifest(manifest, problems):
        try:
            is_beside_real = real != given and os.path.exists(located(line.path, real))
            folder = real if is_beside_real else given
            source = located(line.path, folder)
            output = _output(line, source, folder, root, options)
            own = specs if line.speed is None else [at_speed(*line.speed)]
            if line.duration and takes_durations and line.speed is None:
                own = [replace(base, seconds=parse_duration(line.duration, Wording.LIBRARY))]
            elif line.duration:
                unused_durations += 1
            if line.bpm and own and own[0].source_tempo == SourceTempo():
                own = [replace(own[0], source_tempo=_listed_tempo(line.bpm))]
            if not own:
                raise UsageError("the row has no speed; add one, or give --speed for such rows")
            for spec in own:
                labelled = f"{speed_label(spec)}/{output}" if len(own) > 1 else output
                items.append(CatalogItem(labelled, source, spec, line.number))
        except UsageError as error:
            problems.add(line.number, str(error))
    check_outputs(items, destination, problems)
    if unused_durations:
        note(f"note: the duration of {count(unused_durations, 'row')} is not used beside a speed")
    found = look_up(dict.fromkeys(item.source for item in items))  # in order, as a disk likes it
    for index, item in enumerate(items):
        if item.source in found:
            items[index] = CatalogItem(*item[:4], *found[item.source])
    return items


def _listed_tempo(cell: str) -> SourceTempo:
    if (bpm := parse_tempo(cell)) is None and parse_number(cell) != 0:  # 0 is how taggers say none
        raise UsageError(f"the bpm {cell[:40]!r} is not a tempo such as 120 or 97.5")
    return SourceTempo(bpm)


def _opened(source: str) -> BinaryIO:
    return path_at(source).glancing()()


def located(path: str, folder: str) -> str:
    """Relative paths start at the manifest's folder; Windows writes them with backslashes."""
    if "\\" in path and (IS_WINDOWS or not os.path.exists(posixpath.join(folder, path))):
        path = path.replace("\\", "/")
    if path[1:3] == ":/" and not IS_WINDOWS:
        raise UsageError(f"{path} names a Windows drive; write paths relative to the manifest")
    if "://" in path:
        return storage_path(path).url
    path = os.path.expanduser(path) if path.startswith("~/") else path
    if not is_local(folder) and not os.path.isabs(path):
        return "s3://" + posixpath.normpath(folder.removeprefix("s3://") + path)
    return os.path.normpath(os.path.join(folder, path)).replace(os.sep, "/")


def place_of(source: str, folder: str) -> str:
    """The path below the folder, or else the whole path."""
    name = source.removeprefix(folder).removeprefix("s3://").lstrip("/")
    return name.replace(":/", "/", 1) if IS_WINDOWS else name  # a drive becomes a folder


def _output(line: Line, source: str, folder: str, root: str, options: WriteOptions) -> str:
    opened = partial(_opened, source)
    if line.output is None:
        return options.output_name(place_of(source, folder), opened)
    given = line.output.replace("\\", "/").removeprefix(root)
    if given.endswith("/"):
        given += options.output_name(source.rpartition("/")[2], opened)
    output = posixpath.normpath(given)
    if (
        "://" in given
        or given[1:3] == ":/"
        or output.partition("/")[0].lower() in ("", ".", "..", "~", STATE_FOLDER)
    ):
        raise UsageError(f"the output {line.output} is not inside {root}")
    if IS_WINDOWS and UNFIT_FOR_WINDOWS.search(output):
        raise UsageError(f"Windows cannot name a file {output}")
    if options.format:
        return options.output_name(output, opened)
    if suffix(output) not in (known := BY_SUFFIX | MUXERS) and is_named_as_audio(output):
        raise UsageError(f"cannot write {suffix(output)}; use one of {' '.join(known)}")
    return output


def look_up(sources: Collection[str]) -> dict[str, tuple[int, str, int]]:
    """Sources that do not exist are left out."""
    by_bucket = defaultdict(list)
    for source in sources:
        by_bucket[source.split("/", 3)[2] if source.startswith("s3://") else ""].append(source)
    found = ((url, LocalPath(url).stat()) for url in by_bucket.pop("", []))
    facts = {url: entry[1:] for url, entry in found if entry}
    for urls in by_bucket.values():
        facts |= {url: e[1:] for url, e in _in_bucket(urls) if e and url in sources}
    return facts


def _in_bucket(urls: list[str]) -> Iterator[tuple[str, Entry | None]]:
    common = storage_path(
        os.path.commonprefix(urls).rpartition("/")[0] if len(urls) > 1 else urls[0]
    )
    common.check()
    if len(urls) > LOOKUPS_BEFORE_LISTING:
        yield from ((f"{common}/{entry.name}", entry) for entry in common.walk(hidden=True))
        return
    with ThreadPoolExecutor(16) as threads:
        yield from zip(urls, threads.map(lambda url: storage_path(url).stat(), urls), strict=True)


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
