"""Tells a SOURCE that was moved from another one. Names, sizes and times can agree by chance."""

import io
import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow.compute as pc
import soundfile

from pipelines.data.archives import DamagedArchiveError
from pipelines.data.corpus import content_digest
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.prepare.passes.archives import list_members, member_name, outer_name
from pipelines.prepare.request import Request
from pipelines.prepare.source.content import close_archives
from pipelines.prepare.source.inputs import Input, list_inputs
from pipelines.prepare.source.records import Source, new_source
from pipelines.storage import LocalPath, StorageError, StoragePath, storage_path
from pipelines.storage.tables import iterate_rows, storable
from pipelines.work.ledger import Row
from tsmnet.audio.read.decode import AudioReader, UndecodableError
from tsmnet.errors import UsageError

PROBES = 5  # recordings that are decoded and compared with what the corpus holds
FILES_OF_A_STREAM = 2000  # to look through; the rest of it may take an hour to read
TOLERANCE = 4 / 32768  # another version of a decoder or of FLAC gives other bytes


def identify(request: Request, space: Workspace) -> Source:
    """Which of the corpus's sources this is, as it was recorded; or a new one, if that may be."""
    for source in space.sources:
        if source.location == request.source.url:
            return source
    if not space.has_manifest:
        return _of_unfinished(request, space)
    if not space.changed_settings:
        for source in space.sources:
            if _has_moved(source, request, space):
                return source
    if not (request.append or request.overwrite):
        raise UsageError(
            f"{space.root} was prepared from {' and '.join(map(str, space.sources))}, and"
            f" {request.source} holds other audio. Add it with --append, or choose another DEST"
        )
    return new_source(request.source, space.sources, request.audio_settings)


def _of_unfinished(request: Request, space: Workspace) -> Source:
    if space.sources and space.sources[0].location is None:
        return space.sources[0]
    if space.sources and not request.overwrite and space.has_decoded_audio():
        raise UsageError(
            f"{space.root} is half prepared from {space.sources[0]}. Finish that first"
            f" ({space.state.get('command')}) and then use --append, or choose another DEST"
        )
    return new_source(request.source, [], request.audio_settings)


def _has_moved(source: Source, request: Request, space: Workspace) -> bool:
    if request.append and _still_exists(source):
        return False
    rows = space.manifest.filter(pc.field("origin") == source.origin)
    firsts: dict[str, Row] = {}
    columns = ["source", "start", "samples", "gain", "shard", "offset", "size", "digest"]
    for row in iterate_rows(rows.select(columns).sort_by("start")):
        firsts.setdefault(row["source"], row)
    with TemporaryDirectory(prefix="tsmnet-") as folder:
        spool = LocalPath(folder)
        probes = itertools.islice(_shared_files(source, firsts, request, space, spool), PROBES)
        verdicts = [_sounds_alike(found, firsts[found.name], request, space) for found in probes]
        close_archives()
        known = [verdict for verdict in verdicts if verdict is not None]
        if sum(known) * 2 <= len(known):
            return False
        if not request.append:
            return True
        # To take a new SOURCE for an old one would, in the end, cost the old one's recordings.
        names = {storable(found.name) for found in list_inputs(request.source, spool).inputs}
        return all(name in names or outer_name(name) in names for name in firsts)


def _still_exists(source: Source) -> bool:
    with suppress(StorageError):
        if source.location:
            old = storage_path(source.location)
            old.check()
            return bool(old.stat() or any(old.walk()))
    return False


def _shared_files(
    source: Source, firsts: dict[str, Row], request: Request, space: Workspace, spool: StoragePath
) -> Iterator[Input]:
    """Files under names that the corpus has from `source`; first those that look unchanged."""
    listing = list_inputs(request.source, spool)
    inputs = itertools.islice(listing.inputs, FILES_OF_A_STREAM if listing.is_stream else None)
    recorded = space.fingerprints(source)
    archives = set(map(outer_name, firsts)) - firsts.keys()
    changed: list[Input] = []
    for found in inputs:
        name = storable(found.name)
        if name in firsts:
            if listing.is_stream or recorded.get(name) == source.fingerprint(found.stamp):
                yield replace(found, name=name)
            elif len(changed) < PROBES:
                changed.append(replace(found, name=name))
        elif name in archives and listing.folder:
            with suppress(DamagedArchiveError, FileNotFoundError):
                for member in list_members(listing.folder / found.name, spool):
                    if (inner := member_name(name, member.name)) in firsts:
                        yield replace(member, name=inner)
    yield from changed


def _sounds_alike(found: Input, row: Row, request: Request, space: Workspace) -> bool | None:
    """Compares one segment. None if the corpus's own copy is lost, and the bytes differ."""
    segmenter = request.segmenter
    index = row["start"] // round(segmenter.segment_seconds * segmenter.sample_rate)
    try:
        with found.take().as_file(found.name) as path, AudioReader(path, found.name) as reader:
            audio = next(itertools.islice(segmenter.segments(reader), index, None), None)
    except UndecodableError:
        return False
    if audio is None or len(audio) != row["samples"]:
        return False
    if content_digest(segmenter.flac(audio, row["gain"])) == row["digest"]:
        return True
    flac = b""
    with suppress(FileNotFoundError):
        flac = (space.root / row["shard"]).read(row["offset"], row["offset"] + row["size"])
    if content_digest(flac) != row["digest"]:
        return None
    stored = soundfile.read(io.BytesIO(flac), dtype="float32", always_2d=True)[0]
    return bool(np.abs(stored - audio * row["gain"]).max() <= TOLERANCE)
