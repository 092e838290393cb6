"""Finds the tracks that run into each other. Workers listen, and the ledger remembers."""

import itertools
import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import pyarrow.compute as pc

from pipelines.catalog.items import CatalogItem
from pipelines.catalog.listing.albums import in_order, may_join, natural_order, shelf, track_tags
from pipelines.storage import path_at
from pipelines.storage.tables import storable
from pipelines.work.ledger import Ledger
from tsmnet.audio.names import is_named_as_audio
from tsmnet.errors import AudioError
from tsmnet.paths.base import RefusedError
from tsmnet.stretch.gapless import Edge, join_evidence, read_head, read_tail

MOST_TRACKS = 128  # that one worker orders by their tags; a larger folder is parted by names
# Of `join_evidence`. The second will do beside a sure join, or between an album's numbered tracks.
SURE, PLAUSIBLE = 5.5, -6


@dataclass(frozen=True)
class Neighbourhood:
    """Sources of one folder. The last is also the first of the next neighbourhood."""

    sources: tuple[str, ...]


@dataclass(frozen=True)
class Joins:
    among: Neighbourhood
    pairs: dict[str, str]  # by source, the one that it runs into


def recorded_joins(ledger: Ledger) -> dict[str, str]:
    """By output, the name of the source that its own runs into."""
    rows = ledger.load(["output", "runs_into"])
    rows = rows.filter(pc.is_valid(rows["runs_into"]))
    return dict(zip(rows["output"].to_pylist(), rows["runs_into"].to_pylist(), strict=True))


def neighbourhoods(
    items: Sequence[CatalogItem], pending: Iterable[CatalogItem]
) -> Iterator[Neighbourhood]:
    """Those with a source that is about to be stretched. The rest are as the ledger has them."""
    wanted = {item.source for item in pending if may_join(item)}
    folders = {source.rpartition("/")[0] for source in wanted}
    shelves = defaultdict[object, list[str]](list)
    for item in items:
        if item.source.rpartition("/")[0] in folders and may_join(item):
            shelves[shelf(item)] += [item.source] * is_named_as_audio(item.source)
    for sources in {tuple(sorted(set(some), key=natural_order)): 0 for some in shelves.values()}:
        for start in range(0, len(sources) - 1, MOST_TRACKS):
            if not wanted.isdisjoint(near := sources[start : start + MOST_TRACKS + 1]):
                yield Neighbourhood(near)


def find_joins(among: Neighbourhood) -> Joins:
    """Reads each start, and an end only where the next track starts in the middle of a sound."""
    tags, heads, albums = {}, {}, defaultdict[str, list[str]](list)
    for source in among.sources:
        opened = path_at(source).glancing()
        tags[source], heads[source] = track_tags(opened), _head(opened, source)
        albums[tags[source].album].append(source)
    # A folder may hold several albums, or one whose tags are lost here and there.
    is_one = len(albums.keys() - {""}) <= 1
    pairs = {}
    for sources in [list(among.sources)] if is_one else albums.values():
        found = dict(_heard(in_order(sources, tags), heads))
        sure = {source for pair, evidence in found.items() if evidence > SURE for source in pair}
        for (one, other), evidence in found.items():
            is_expected = {one, other} & sure or tags[one].is_followed_by(tags[other])
            if evidence > (PLAUSIBLE if is_expected else SURE):
                pairs[one] = other
    return Joins(among, pairs)


def _heard(
    sources: Sequence[str], heads: Mapping[str, Edge | None]
) -> Iterator[tuple[tuple[str, str], float]]:
    for one, other in itertools.pairwise(sources):
        start, own = heads[other], heads[one]
        is_possible = start and start.is_sounding and own and own.may_lead_to(start)
        if start and is_possible and (end := _tail(one)):
            yield (one, other), join_evidence(end, start)


def with_found(
    recorded: dict[str, str], found: Sequence[Joins], items: Sequence[CatalogItem]
) -> dict[str, str]:
    """As `recorded_joins`, with what was found now in place of what was remembered."""
    pairs = {one: other for joins in found for one, other in joins.pairs.items()}
    examined = {one for joins in found for one in joins.among.sources[:-1]} if recorded else set()
    last = {joins.among.sources[-1]: joins.among.sources for joins in found}
    updated = dict(recorded)
    for item in items if recorded or pairs else ():
        output = storable(item.output)
        if item.source in pairs:
            updated[output] = _name(pairs[item.source])
        elif item.source in examined or updated.get(output, "") in map(
            _name, last.get(item.source, ())
        ):
            updated.pop(output, None)
    return updated


def _name(source: str) -> str:
    return storable(posixpath.basename(source))


def _head(opened: Callable[[], BinaryIO], source: str) -> Edge | None:
    """None if it cannot be read, which its own stretch will report."""
    try:
        return read_head(opened, source)
    except (AudioError, RefusedError):
        return None


def _tail(source: str) -> Edge | None:
    try:
        with path_at(source).local_copy() as path:
            return read_tail(path, source)
    except (AudioError, RefusedError, FileNotFoundError):
        return None
