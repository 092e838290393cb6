"""One output that a catalog job asks for."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from tsmnet.stretch.spec import StretchSpec


class AlbumPlace(NamedTuple):
    """Of a track that is stretched together with its folder's others."""

    tracks: tuple["CatalogItem", ...]  # all, in order
    at: int
    stop: int  # the tracks before this one can affect its sound
    digest: str  # of those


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


@contextmanager
def collector_paused() -> Iterator[None]:
    """Python would search a million of these for cycles again and again while they are made."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
