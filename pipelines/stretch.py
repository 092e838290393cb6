"""`tsmnet stretch`: checks its options against each other, and picks the way that SOURCE goes."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from pipelines.console import note
from pipelines.environment import Device
from pipelines.storage import StoragePath, output_path, storage_path
from pipelines.work.batches import Limits
from tsmnet.audio.names import suffix
from tsmnet.errors import TsmnetError, UsageError
from tsmnet.labels.fields import FieldRules
from tsmnet.rhythm.beat_files import read_beats
from tsmnet.stretch.files.outputs import WriteOptions
from tsmnet.stretch.options import (
    Wording,
    refuse_beside_a_passage,
    refuse_idle_range,
    timed_specs,
    with_passage,
    with_pitch,
    with_speed_range,
)
from tsmnet.stretch.spec import TRACKED, Anchors, StretchSpec
from tsmnet.stretch.time_map_file import check_time_map_size, parse_time_map

if TYPE_CHECKING:
    from pipelines.catalog.items import CatalogItem
    from pipelines.catalog.labelled.finding import DataSet

MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", ".json", ".jsonl", ".ndjson", ".parquet")
PIPE = "-"
Result = dict[str, object]  # the keys of `--json`


@dataclass(frozen=True)
class Sound:
    """The options that say how to stretch, as they were typed."""

    speeds: Sequence[str]
    duration: str | None
    bpm: str | None
    time_map: str | None
    pitch: str | None
    speed_range: str | None
    loop: bool
    pace: str
    formants: bool
    start: str | None
    end: str | None
    repeat: int | None
    beats: str | None

    @property
    def has_beat_file(self) -> bool:
        return (self.beats or TRACKED).lower() != TRACKED

    @cached_property
    def base(self) -> StretchSpec:
        """All but the timing, which a manifest's rows may bring."""
        base = StretchSpec(loop=self.loop, pace=self.pace, formants=self.formants)
        base = with_pitch(base, self.pitch, Wording.COMMAND)
        base = with_passage(base, self.start, self.end, self.repeat, Wording.COMMAND)
        return with_speed_range(base, self.speed_range, Wording.COMMAND)

    @cached_property
    def specs(self) -> list[StretchSpec]:
        specs = timed_specs(
            self.base,
            Wording.COMMAND,
            speeds=self.speeds,
            duration=self.duration,
            bpm=self.bpm,
            anchors=None if self.time_map is None else _anchors(self.time_map),
            beats=None if self.beats is None else _beats(self.beats),
        )
        is_enough = self.pitch is not None or self.base.passage
        return specs or [replace(self.base, speed_range=None)] * bool(is_enough)


@dataclass(frozen=True)
class Command:
    source: str
    dest: str
    sound: Sound
    options: WriteOptions
    model: str | None
    device: Device
    limits: Limits
    max_rejects: float
    save_time_map: str | None
    live: bool
    dry_run: bool
    as_json: bool
    labels: FieldRules | None  # None leaves them behind


def stretch(command: Command, recording: Callable[[], AbstractContextManager[None]]) -> Result:
    """A catalog runs within `recording`, which takes its result from DEST even if it fails."""
    _refuse_contradictions(command)
    specs = command.sound.specs
    if command.live:
        from pipelines.single.live import stretch_pipe

        stretch_pipe(specs, command.model)
        return {}
    origin = None if command.source == PIPE else storage_path(command.source)
    kind = _kind_of(origin, command.source)
    _refuse_for(kind, command)
    if origin and command.labels:
        return _data_set(command, origin, command.labels, recording)
    if origin and kind != "file":
        if command.options.stems:  # which lie side by side, and not one after another
            command = replace(command, options=replace(command.options, gapless=False))
        return _catalog(command, origin, _items(command, origin, kind), recording)
    from pipelines.single.file import stretch_one

    return stretch_one(
        origin,
        command.dest,
        specs,
        command.options,
        model=command.model,
        device=command.device,
        dry_run=command.dry_run,
        map_file=None if command.save_time_map is None else output_path(command.save_time_map),
    )


def _refuse_contradictions(command: Command) -> None:
    sound, options, ends = command.sound, command.options, (command.source, command.dest)
    can_join = all(spec.can_join for spec in sound.specs)
    if options.video and options.format:
        raise UsageError("--video keeps the container that DEST names, and takes no --format")
    if command.as_json and command.dest == PIPE:
        raise UsageError("--json needs standard output for itself; name a file as DEST")
    if options.sidecars and PIPE in ends:
        raise UsageError("--sidecars needs files, not pipes")
    refuse_beside_a_passage(
        sound.base,
        Wording.COMMAND,
        gapless=options.gapless,
        labels=command.labels,
        live=command.live,
    )
    if options.stems or any(spec.source_tempo for spec in sound.specs):
        ways = {"--gapless": options.gapless, "--labels": command.labels, "--live": command.live}
        for flag in (flag for flag, is_given in ways.items() if is_given):
            raise UsageError(f"{flag} takes no --stems or --beats, and --bpm only as FROM:TO")
    if options.gapless and not can_join:
        raise UsageError("--gapless takes no --loop and no --speed-range")
    if command.labels and (PIPE in ends or command.save_time_map):
        raise UsageError("--labels takes a data set and a folder: no pipe, and no --save-time-map")
    if command.labels and (options.gapless or sound.loop):
        raise UsageError("--labels takes no --gapless and no --loop")
    if not command.live:
        return
    if options.bit_rate or options.gapless or sound.speed_range:
        raise UsageError("--live writes WAV, and takes no --bitrate, --gapless or --speed-range")
    if options.video or options.fps:
        raise UsageError("--live writes WAV, which holds no picture")
    is_wav_pipe = ends == (PIPE, PIPE) and options.format in (None, "wav")
    if not is_wav_pipe or command.dry_run or command.save_time_map:
        raise UsageError("--live takes WAV from - to -, without --dry-run or --save-time-map")


def _kind_of(origin: StoragePath | None, name: str) -> str:
    if origin is None:
        return "file"
    origin.check()
    if origin.stat():
        return "manifest" if suffix(name.replace(os.sep, "/")) in MANIFEST_SUFFIXES else "file"
    if not origin.is_folder():
        raise TsmnetError(f"{name}: no such file or folder")
    return "folder"


def _refuse_for(kind: str, command: Command) -> None:
    specs = command.sound.specs
    if (
        kind == "file"
        and re.search(r"(?i)\.(tar(\.\w+)?|tgz)$", command.source)
        and not command.labels
    ):
        raise UsageError(f"{command.source} is a tar; add --labels to stretch the data set in it")
    if kind != "manifest" or command.labels:
        if not specs:
            raise UsageError(
                "say how to stretch: --speed, --duration, --bpm, --time-map or --pitch"
            )
        refuse_idle_range(specs, command.sound.base, Wording.COMMAND)
    if command.options.gapless and kind != "folder":
        raise UsageError("--gapless takes a folder of tracks")
    if command.options.stems and kind == "manifest":
        raise UsageError("--stems takes a folder of stems, or a file with a track for each")
    if command.sound.has_beat_file and kind != "file" and not command.options.stems:
        raise UsageError("a file of beats is for one recording or its --stems; try --beats auto")
    if command.save_time_map is not None and not (kind == "file" and len(specs) == 1):
        raise UsageError("--save-time-map takes one file at one speed")


def _anchors(time_map: str) -> Anchors:
    file = storage_path(time_map)
    if not (found := file.stat()):
        raise UsageError(f"--time-map {time_map}: no such file")
    check_time_map_size(found.size, time_map)
    return parse_time_map(file.read(), time_map)


def _beats(given: str) -> tuple[float, ...] | str:
    return TRACKED if given.lower() == TRACKED else read_beats(storage_path(given), "--beats")


def _items(command: Command, origin: StoragePath, kind: str) -> "list[CatalogItem]":
    # Imported here, as below, so that one file waits for none of a catalog's libraries.
    from pipelines.catalog.listing.albums import in_albums, in_pieces
    from pipelines.catalog.listing.sidecars import add_sidecars
    from pipelines.catalog.listing.sources import list_folder, list_manifest

    sound, options, destination = command.sound, command.options, _folder(command.dest)
    if kind == "manifest":
        if re.search(r"(?i)\.json$|^metadata\.", origin.name) or _is_nemos(origin):
            note(f"hint: only audio is written; --labels takes the rows of {origin.name} along")
        items = list_manifest(origin, destination, sound.specs, sound.base, options)
    else:
        items = list_folder(origin, destination, sound.specs, options)
    if not items:
        raise TsmnetError(f"{command.source} has no audio files to stretch")
    items = in_albums(items) if options.gapless else items
    if options.stems:
        from tsmnet.stretch.files.plan import check_stem_sidecars

        check_stem_sidecars(sound.specs, options, Wording.COMMAND)
        items = in_pieces(items)
        pieces = {item.place.tracks[0].source if item.place else item.source for item in items}
        if len(pieces) > 1 and sound.has_beat_file:
            raise UsageError(f"a file of beats is for one piece, and {command.source} has several")
    if options.sidecars:
        add_sidecars(items, origin, destination)
    return items


def _is_nemos(manifest: StoragePath) -> bool:
    return suffix(manifest.name) == ".jsonl" and b'"audio_filepath"' in manifest.read(0, 4096)


def _folder(dest: str) -> StoragePath:
    if dest == PIPE or (destination := output_path(dest)).stat():
        raise UsageError(f"{dest}: the DEST of a catalog must be a folder")
    return destination


def _data_set(
    command: Command,
    origin: StoragePath,
    rules: FieldRules,
    recording: Callable[[], AbstractContextManager[None]],
) -> Result:
    from pipelines.catalog.labelled.finding import find_data_set

    # Clips that were cut from one recording would be joined, and lose their exact lengths.
    options = replace(command.options, sidecars=True, gapless=False)
    found = find_data_set(origin, _folder(command.dest), command.sound.specs, options, rules)
    return _catalog(replace(command, options=options), origin, found.items, recording, found)


def _catalog(
    command: Command,
    origin: StoragePath,
    items: "list[CatalogItem]",
    recording: Callable[[], AbstractContextManager[None]],
    data_set: "DataSet | None" = None,
) -> Result:
    from pipelines.catalog.display import show_plan, show_summary
    from pipelines.catalog.run import FilesFailedError, Request, plan_catalog, stretch_catalog
    from pipelines.tracking.model_source import resolve_model

    request = Request(
        origin,
        output_path(command.dest),
        items,
        resolve_model(command.model),
        keeps_earlier_defaults=command.model is None,
        options=command.options,
        device=command.device,
        limits=command.limits,
        max_reject_share=command.max_rejects,
        data_set=data_set,
    )
    if command.dry_run:
        return {"state": "planned", **show_plan(plan_catalog(request, request.ledger()), request)}
    with recording():
        try:
            show_summary(stretch_catalog(request), request)
        except FilesFailedError as error:
            show_summary(error.summary, request)
            raise
    return {}
