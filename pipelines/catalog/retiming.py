"""Moves a sidecar or a label file, in a worker that need not be the one that has its audio."""

import posixpath
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path

from pipelines.catalog.items import CatalogItem
from pipelines.storage import path_at
from tsmnet.arrays import Audio
from tsmnet.audio.names import recording_name, suffix
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.write.formats import choose_encoding, format_of
from tsmnet.errors import AudioError, UsageError
from tsmnet.labels.fields import FieldRules
from tsmnet.labels.files import SEGMENT_COLUMNS, Following, moved_file
from tsmnet.labels.motion import SAMPLES, Motion, Move, at_speed
from tsmnet.stretch.files.outputs import OutputSpec, WriteOptions
from tsmnet.stretch.files.reading import Input
from tsmnet.stretch.files.sidecars import TIMED_SUFFIXES, Followed, check_size, retimed
from tsmnet.stretch.files.tempo import settled
from tsmnet.stretch.files.timing import SourceTiming
from tsmnet.stretch.spec import Passage, StretchSpec
from tsmnet.text.numbers import Retime

UNSTAMPED_SUFFIXES = (".aif", ".aiff", ".flac", ".mp3", ".wav")  # whose clock cannot jump


def retimed_sidecar(item: CatalogItem, source: Path, options: WriteOptions) -> bytes:
    if suffix(item.source) not in SEGMENT_COLUMNS:  # one of those may be of a whole data set
        check_size(source.stat().st_size, item.source)
    if item.labels and suffix(item.source) not in TIMED_SUFFIXES:
        return _moved_labels(item, item.labels.rules, source.read_bytes(), options)
    sounds = [
        Followed(posixpath.basename(sound.source), posixpath.basename(sound.output), _retime(sound))
        for sound in item.follows
    ]
    return retimed(item.source, source.read_bytes(), sounds)


def _moved_labels(
    item: CatalogItem, rules: FieldRules, content: bytes, options: WriteOptions
) -> bytes:
    if not item.follows:
        return content
    by_name = {recording_name(sound.source): sound for sound in item.follows}

    @cache
    def motion(sound: CatalogItem) -> Motion:
        return _motion(sound, options)

    def move_of(name: str | None) -> Move:
        sound = item.follows[0] if len(by_name) == 1 else by_name.get(recording_name(name or ""))

        def move(value: float, unit: str) -> float:
            if item.spec.is_even and unit != SAMPLES:  # which spares fetching the audio
                return at_speed(item.spec.speed)(value, unit)
            if not sound:
                raise UsageError(
                    f"it names {name or 'no recording'}, whose audio is not in this job"
                )
            return motion(sound)(value, unit)

        return move

    try:
        return moved_file(
            suffix(item.source), content, Following(move_of, rules, item.spec.semitones)
        )
    except UsageError as error:
        raise UsageError(f"{item.source}: {error}") from None


def _motion(sound: CatalogItem, options: WriteOptions) -> Motion:
    try:
        with path_at(sound.source).local_copy() as path:
            timing = SourceTiming.of(source := Input(path, sound.source))
            time_map = timing.time_map(sound.spec, source.blocks(sound.spec))
            with AudioReader(path, sound.source) as reader:
                wanted = OutputSpec(sound.spec, options, sound.output).format
                encoding, _ = choose_encoding(wanted or format_of(reader.info), reader.info)
    except FileNotFoundError:
        raise AudioError(f"{sound.source}: it is no longer there") from None
    rate = timing.sample_rate
    return Motion(time_map, timing.samples / rate, rate, encoding.sample_rate)


@lru_cache(maxsize=4)  # subtitles in several languages come one after the other
def _retime(sound: CatalogItem) -> Retime:
    spec = sound.spec
    if spec.is_even and suffix(sound.source) in UNSTAMPED_SUFFIXES:
        return lambda seconds: seconds / spec.speed  # which spares fetching the audio
    try:
        if spec.source_tempo:
            with path_at(sound.source).local_copy() as path:
                spec = settled(OutputSpec(spec), [Input(path, sound.source)]).spec
        return _timing(sound.source, spec.passage).retime(spec, _blocks(sound.source, spec))
    except FileNotFoundError:
        raise AudioError(f"{sound.source}: it is no longer there") from None


@lru_cache(maxsize=4)  # and so do a sidecar's speeds
def _timing(source: str, passage: Passage | None) -> SourceTiming:
    with path_at(source).local_copy() as path:
        return SourceTiming.of(Input(path, source), passage)


def _blocks(source: str, spec: StretchSpec) -> Iterator[Audio]:
    with path_at(source).local_copy() as path:
        yield from Input(path, source).blocks(spec)
