"""Every output that a catalog job asks for, checked before any work starts."""

import os
import posixpath
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from pipelines.catalog.conflicts import check_outputs
from pipelines.catalog.lookup import look_up
from pipelines.catalog.manifest import Line, Problems, read_manifest
from pipelines.catalog.naming import output_name, speed_label
from pipelines.catalog.wanted import Wanted, collector_paused
from pipelines.storage import Place, place
from pipelines.storage.place import STATE_FOLDER
from tsmnet.audio.formats import BY_SUFFIX, format_named_by
from tsmnet.audio.names import OTHER_SUFFIXES, is_litter, is_named_as_audio, suffix
from tsmnet.change import Change
from tsmnet.errors import UsageError


@collector_paused()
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
    check_outputs(wanted, destination, Problems(source))
    return wanted


@collector_paused()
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
    check_outputs(wanted, destination, problems)
    found = look_up(dict.fromkeys(item.source for item in wanted))  # in order, as a disk likes it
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
