"""For --gapless: the tracks of each folder, in their order."""

import posixpath
import re
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import mutagen

from pipelines.catalog.items import AlbumPlace, CatalogItem
from pipelines.storage import path_at
from pipelines.storage.base import OutageError
from pipelines.work.ledger import fingerprint
from tsmnet.audio.names import is_named_as_audio

PARALLEL_READS = 16
HEARD_AHEAD_BYTES = 1 << 18  # of the following tracks: more than a stretch looks ahead
NUMBER_KEYS = (("TPOS", "discnumber", "disk"), ("TRCK", "tracknumber", "trkn"))
Order = list[tuple[int, str]]


def in_albums(items: list[CatalogItem]) -> list[CatalogItem]:
    """The same items. A track's sound depends on all before it, and on the start of the next."""
    albums, others = defaultdict[str, list[CatalogItem]](list), list[CatalogItem]()
    for item in items:
        is_track = is_named_as_audio(item.source)
        (albums[posixpath.dirname(item.output)] if is_track else others).append(item)
    sources = [*dict.fromkeys(track.source for tracks in albums.values() for track in tracks)]
    with ThreadPoolExecutor(PARALLEL_READS) as threads:
        numbers = dict(zip(sources, threads.map(_tagged_order, sources), strict=True))
    for tracks in albums.values():
        tracks.sort(key=lambda track: natural_order(track.source))
        tagged = [track for track in tracks if numbers[track.source]]
        # One file with lost tags, or a damaged one, does not upset the order of the rest.
        in_order = iter(sorted(tagged, key=lambda track: numbers[track.source]))
        if len({str(numbers[track.source]) for track in tagged}) == len(tagged):
            tracks[:] = [next(in_order) if numbers[track.source] else track for track in tracks]
        others += _placed(tracks)
    return others


def natural_order(text: str) -> Order:
    """2 comes before 10, and A2 before B1."""
    parts = re.findall(r"([0-9]{1,18})|([^0-9]+)", text.casefold())
    return [(int(digits), "") if digits else (10**18, letters) for digits, letters in parts]


def _placed(tracks: list[CatalogItem]) -> list[CatalogItem]:
    album, so_far = tuple(tracks), [""]
    for track in tracks:
        so_far.append(fingerprint(so_far[-1], posixpath.basename(track.source), track.stamp))
    placed = []
    for at, track in enumerate(tracks):
        stop, ahead = at + 1, 0
        while stop < len(tracks) and ahead < HEARD_AHEAD_BYTES:
            stop, ahead = stop + 1, ahead + tracks[stop].size
        placed.append(track._replace(place=AlbumPlace(album, at, stop, so_far[stop])))
    return placed


def _tagged_order(source: str) -> list[Order]:
    """By disc and track; empty without a track's number."""
    try:
        with path_at(source).open() as file:
            tags = mutagen.File(file).tags
            found = [next((tags[k] for k in keys if k in tags), None) for keys in NUMBER_KEYS]
    except OutageError:
        raise
    except Exception:  # no tags, or damaged ones
        return []
    disc, track = (_text(value) for value in found)
    return [natural_order(disc or "1"), natural_order(track)] if track else []


def _text(value: object) -> str:
    first = value[0] if isinstance(value, list) and value else value
    return str(first[0] if isinstance(first, tuple) else first or "").partition("/")[0].strip()
