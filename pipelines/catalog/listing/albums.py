"""The tracks of each folder, in their order, and their places in albums or among stems."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, BinaryIO, NamedTuple

import mutagen
from natsort import natsort_keygen, ns

from pipelines.catalog.items import AlbumPlace, CatalogItem
from pipelines.storage import path_at
from pipelines.storage.tables import storable
from pipelines.work.ledger import fingerprint
from tsmnet.audio.names import AUDIO_SUFFIXES, is_named_as_audio, suffix
from tsmnet.paths.base import OutageError

PARALLEL_READS = 16
LOOK_AHEAD_BYTES = 1 << 18  # of the following tracks: more than a stretch looks ahead
OF_TRACKS = re.compile(r"\.(mka|stem\.m4a)$", re.IGNORECASE)
KEYS = (
    ("TALB", "album", "\xa9alb"),
    ("TPOS", "discnumber", "disk"),
    ("TRCK", "tracknumber", "trkn"),
)
natural_order = natsort_keygen(alg=ns.IGNORECASE)  # 2 comes before 10, and A2 before B1
Order = tuple[Any, ...]


class TrackTags(NamedTuple):
    album: str = ""
    number: tuple[Order, ...] = ()  # by disc and track; empty without a track's number

    def is_followed_by(self, other: "TrackTags") -> bool:
        if not (self.album and self.album == other.album and self.number and other.number):
            return False
        (disc, track), (other_disc, other_track) = self.number, other.number
        return (
            disc == other_disc and isinstance(track[-1], int) and track[-1] + 1 == other_track[-1]
        )


def in_albums(items: list[CatalogItem]) -> list[CatalogItem]:
    """The same items, with each folder as one album."""
    albums, others = defaultdict[str, list[CatalogItem]](list), list[CatalogItem]()
    for item in items:
        is_track = is_named_as_audio(item.source)
        (albums[posixpath.dirname(item.output)] if is_track else others).append(item)
    sources = [*dict.fromkeys(track.source for tracks in albums.values() for track in tracks)]
    with ThreadPoolExecutor(PARALLEL_READS) as threads:
        found = threads.map(lambda source: track_tags(path_at(source).glancing()), sources)
        tags = dict(zip(sources, found, strict=True))
    for tracks in albums.values():
        by_source = {track.source: track for track in tracks}
        others += _placed([by_source[source] for source in in_order([*by_source], tags)])
    return others


def in_pieces(items: list[CatalogItem]) -> list[CatalogItem]:
    """The same items, with each folder's as stems. A file that can hold tracks is its own piece."""
    pieces, others = defaultdict[str, list[CatalogItem]](list), list[CatalogItem]()
    for item in items:
        is_stem = suffix(item.source) in AUDIO_SUFFIXES and not OF_TRACKS.search(item.source)
        (pieces[posixpath.dirname(item.output)] if is_stem else others).append(item)
    for stems in pieces.values():
        piece = tuple(sorted(stems, key=lambda stem: stem.source))
        digest = fingerprint([(posixpath.basename(stem.source), stem.stamp) for stem in piece])
        places = (AlbumPlace(piece, at, len(piece), digest) for at in range(len(piece)))
        others += (stem._replace(place=place) for stem, place in zip(piece, places, strict=True))
    return others


def in_runs(items: list[CatalogItem], runs_into: Mapping[str, str]) -> list[CatalogItem]:
    """The same items, with each run of tracks as an album. By output, the next source's name."""
    if not runs_into:
        return items
    folders = set(map(posixpath.dirname, runs_into))
    near = [
        item
        for item in items
        if may_join(item) and storable(posixpath.dirname(item.output)) in folders
    ]
    known = {(*shelf(item), storable(posixpath.basename(item.source))): item for item in near}
    following = {
        item.output: found
        for item in near
        if (found := known.get((*shelf(item), runs_into.get(storable(item.output), ""))))
    }
    led_to, placed = {item.output for item in following.values()}, dict[str, CatalogItem]()
    for first in (item for item in near if item.output not in led_to):
        run = {first.output: (last := first)}
        while (after := following.get(last.output)) and not (
            after.output in run or after.output in placed
        ):
            run[after.output] = last = after
        placed |= {track.output: track for track in _placed([*run.values()]) if len(run) > 1}
    return [placed.get(item.output, item) for item in items]


def may_join(item: CatalogItem) -> bool:
    return item.spec.can_join and not item.is_sidecar and item.stamp is not None


def shelf(item: CatalogItem) -> tuple[object, ...]:
    """What tracks must have in common to be stretched as one."""
    folders = (name.rpartition("/")[0] for name in (item.source, item.output))
    return *folders, suffix(item.source), item.spec


def in_order(sources: Sequence[str], tags: Mapping[str, TrackTags]) -> list[str]:
    """By their numbers, unless some have the same; or else by their names."""
    by_name = sorted(sources, key=natural_order)
    tagged = [source for source in by_name if tags[source].number]
    if len({str(tags[source].number) for source in tagged}) < len(tagged):
        return by_name
    # One file with lost tags, or a damaged one, does not upset the order of the rest.
    by_number = iter(sorted(tagged, key=lambda source: tags[source].number))
    return [next(by_number) if tags[source].number else source for source in by_name]


def _placed(tracks: list[CatalogItem]) -> list[CatalogItem]:
    """A track's sound depends on all before it, and on the start of the next."""
    album, so_far = tuple(tracks), [""]
    for track in tracks:
        so_far.append(fingerprint(so_far[-1], posixpath.basename(track.source), track.stamp))
    placed = []
    for at, track in enumerate(tracks):
        stop, ahead = at + 1, 0
        while stop < len(tracks) and ahead < LOOK_AHEAD_BYTES:
            stop, ahead = stop + 1, ahead + tracks[stop].size
        placed.append(track._replace(place=AlbumPlace(album, at, stop, so_far[stop])))
    return placed


def track_tags(opened: Callable[[], BinaryIO]) -> TrackTags:
    try:
        with opened() as file:
            tags = dict(mutagen.File(file).tags.items())
            found = [next((tags[k] for k in keys if k in tags), None) for keys in KEYS]
    except OutageError:
        raise
    except Exception:  # no tags, or damaged ones
        return TrackTags()
    album, disc, track = (_text(value) for value in found)
    number = (natural_order(disc[:20] or "1"), natural_order(track[:20])) if track else ()
    return TrackTags(album.casefold(), number)


def _text(value: object) -> str:
    first = value[0] if isinstance(value, list) and value else value
    return str(first[0] if isinstance(first, tuple) else first or "").partition("/")[0].strip()
