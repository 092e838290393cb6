"""Retimes a sidecar in a worker, which need not be the one that stretches its audio."""

import posixpath
from functools import lru_cache
from pathlib import Path

from pipelines.catalog.items import CatalogItem
from pipelines.storage import path_at
from tsmnet.audio.names import suffix
from tsmnet.errors import AudioError
from tsmnet.stretch.files.sidecars import Followed, check_size, retimed
from tsmnet.stretch.files.sound import file_retime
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
        with path_at(sound.source).local_copy() as path:
            return file_retime(path, sound.source, spec)
    except FileNotFoundError:
        raise AudioError(f"{sound.source}: it is no longer there") from None
