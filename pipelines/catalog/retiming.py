"""Retimes a sidecar in a worker, which need not be the one that stretches its audio."""

import posixpath
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from pipelines.catalog.items import CatalogItem
from pipelines.storage import path_at
from tsmnet.arrays import Audio
from tsmnet.audio.names import suffix
from tsmnet.errors import AudioError
from tsmnet.stretch.files.sidecars import Followed, check_size, retimed
from tsmnet.stretch.files.timing import SourceTiming, read_blocks
from tsmnet.text.retiming import Retime

UNSTAMPED_SUFFIXES = (".aif", ".aiff", ".flac", ".mp3", ".wav")  # whose clock cannot jump


def retimed_sidecar(item: CatalogItem, source: Path) -> bytes:
    check_size(source.stat().st_size, item.source)
    sounds = [
        Followed(posixpath.basename(sound.source), posixpath.basename(sound.output), _retime(sound))
        for sound in item.follows
    ]
    return retimed(item.source, source.read_bytes(), sounds)


@lru_cache(maxsize=4)  # subtitles in several languages come one after the other
def _retime(sound: CatalogItem) -> Retime:
    spec = sound.spec
    if spec.is_constant and spec.pace == "even" and suffix(sound.source) in UNSTAMPED_SUFFIXES:
        return lambda seconds: seconds / spec.speed  # which spares fetching the audio
    try:
        return _timing(sound.source).retime(spec, _blocks(sound.source))
    except FileNotFoundError:
        raise AudioError(f"{sound.source}: it is no longer there") from None


@lru_cache(maxsize=4)  # and so do a sidecar's speeds
def _timing(source: str) -> SourceTiming:
    with path_at(source).local_copy() as path:
        return SourceTiming.of(path, source)


def _blocks(source: str) -> Iterator[Audio]:
    with path_at(source).local_copy() as path:
        yield from read_blocks(path, source)
