"""One output that a catalog job asks for."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tsmnet.labels.fields import FieldRules
from tsmnet.stretch.spec import StretchSpec

INDEXES = ("listing", "card", "corpus manifest", "corpus state")


class AlbumPlace(NamedTuple):
    """Of a track or a stem that is stretched together with its folder's others."""

    tracks: tuple["CatalogItem", ...]  # all, in order
    at: int
    stop: int  # the tracks before this one can affect its sound
    digest: str  # of those


class Labelling(NamedTuple):
    """Of an output that is part of a labelled data set."""

    kind: str  # `sound`, `file`, `shard`, `corpus shard`, or one of INDEXES
    digest: str  # of all else that decides its content
    name: str = ""  # of its source, within the data set
    specs: tuple[StretchSpec, ...] = ()  # a shard holds them all
    rules: FieldRules = FieldRules()
    moments: tuple[tuple[float, str], ...] = ()  # a sound's times and their units, for its listing


class CatalogItem(NamedTuple):
    output: str  # below the destination
    source: str  # a path or URL
    spec: StretchSpec
    line: int = 0
    size: int = 0
    stamp: str | None = None  # None if the source is missing
    inode_stamp: int = 0
    follows: tuple["CatalogItem", ...] = ()  # the audio that a sidecar goes with
    is_sidecar: bool = False
    place: AlbumPlace | None = None
    labels: Labelling | None = None

    @property
    def is_index(self) -> bool:
        """Whether the driver writes it, once all else is done."""
        return bool(self.labels and self.labels.kind in INDEXES)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Python would search a million of these for cycles again and again while they are made."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
