"""`tsmnet stretch`"""

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from jobs.command import (
    DeviceChoice,
    ExecutorChoice,
    StartTimeout,
    TimeLimit,
    Workers,
    grouping,
    run_job,
)
from jobs.results import Json, Result, Tags, from_status, reporting
from tsmnet.errors import TsmnetError, UsageError

if TYPE_CHECKING:
    from pipelines.catalog.run import Request
    from tsmnet.stretch.spec import Anchors

MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".parquet")
StretchCommand = grouping(
    {
        "Arguments": "source dest",
        "How fast (give one)": "speed duration bpm time_map",
        "The sound": "pitch formants pace speed_range loop model",
        "The output": "format bitrate video fps sidecars save_time_map overwrite dry_run",
        "Folders and manifests": "gapless max_rejects executor workers time_limit start_timeout",
    }
)


def stretch(
    source: Annotated[
        str, Argument(help="A file, folder or manifest, local or s3://; - reads a pipe.")
    ],
    dest: Annotated[str, Argument(help="A file or a folder; - writes to a pipe.")],
    speed: Annotated[
        list[str] | None,
        Option(
            metavar="S", help="0.05 to 8, as 0.8, 80% or 1.5x; 0.7:1 glides. Repeat it for several."
        ),
    ] = None,
    duration: Annotated[
        str | None, Option(metavar="TIME", help="The length to reach, as 210 or 3:30.")
    ] = None,
    bpm: Annotated[str | None, Option(metavar="FROM:TO", help="A change of tempo.")] = None,
    time_map: Annotated[
        str | None,
        Option(metavar="FILE", help="CSV of source and output seconds, or Rubber Band's."),
    ] = None,
    pitch: Annotated[
        str | None, Option(metavar="SEMITONES", help="Shift the pitch, alone or with a speed.")
    ] = None,
    formants: Annotated[
        bool, Option("--formants", help="With --pitch, keep a voice's resonances.")
    ] = False,
    pace: Annotated[
        Literal["even", "speech"],
        Option(case_sensitive=False, help="With speech, pauses take most of the change."),
    ] = "even",
    save_time_map: Annotated[
        str | None, Option(metavar="FILE", help="Write the map that was followed, as CSV.")
    ] = None,
    loop: Annotated[bool, Option("--loop", help="Keep the end joined to the start.")] = False,
    video: Annotated[
        bool | None,
        Option(show_default="if DEST's format holds one", help="Keep the picture."),
    ] = None,
    sidecars: Annotated[
        bool, Option("--sidecars", help="Retime subtitles, lyrics and cue sheets; copy covers.")
    ] = False,
    live: Annotated[bool, Option("--live", help="Stretch WAV from - to - as it arrives.")] = False,
    model: Annotated[
        str | None,
        Option(show_default="hybrid", help="A built-in name, a path, a run or models:/NAME@ALIAS."),
    ] = None,
    format: Annotated[
        Literal["wav", "flac", "aiff", "mp3", "m4a", "ogg", "opus"] | None,
        Option(case_sensitive=False, show_default="as DEST is named, or the source's"),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace more than a source's own, unedited output.")
    ] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Show the plan and write nothing.")] = False,
    workers: Workers = None,
    time_limit: TimeLimit = 6 * 3600,
    device: DeviceChoice = "auto",
    start_timeout: StartTimeout = None,
    bitrate: Annotated[
        str | None,
        Option(
            metavar="RATE",
            show_default="what keeps the source's treble",
            help="Of a lossy output, such as 64k.",
        ),
    ] = None,
    fps: Annotated[
        str | None,
        Option(metavar="N", help="Encode the picture again at this frame rate."),
    ] = None,
    gapless: Annotated[
        bool | None,
        Option(show_default="those that run on", help="Stretch a folder's tracks as one sound."),
    ] = None,
    speed_range: Annotated[
        str | None,
        Option(metavar="MIN:MAX", help="With a duration: the slowest and fastest speed allowed."),
    ] = None,
    executor: ExecutorChoice = "auto",
    max_rejects: Annotated[
        float, Option(min=0, max=1, metavar="SHARE", help="Fail above this share of bad outputs.")
    ] = 0,
    as_json: Json = False,
    tags: Tags = None,
) -> Result:
    """Make audio slower or faster, and keep its pitch.

    A speed below 1 is slower, and one above 1 is faster: 0.5 takes twice as long.

    \b
    Examples:
      tsmnet stretch song.mp3 slow.mp3 --speed 0.8
      tsmnet stretch song.mp3 lower.mp3 --pitch -2
      tsmnet stretch lecture.mp4 fast.mp4 --speed 1.5 --pace speech
      tsmnet stretch music/ slow/ --speed 0.8
    """
    from pipelines.storage import output_path, storage_path
    from tsmnet.audio.names import suffix
    from tsmnet.stretch.files.naming import WriteOptions
    from tsmnet.stretch.options import refuse_idle_range, timed_specs, with_pitch, with_speed_range
    from tsmnet.stretch.spec import StretchSpec
    from tsmnet.stretch.wording import Wording

    with reporting(as_json, tags) as result:
        base = with_pitch(
            StretchSpec(loop=loop, pace=pace, formants=formants), pitch, Wording.COMMAND
        )
        base = with_speed_range(base, speed_range, Wording.COMMAND)
        options = WriteOptions(format, video, sidecars, overwrite, gapless=gapless)
        options = options.with_rates(bitrate, fps, Wording.COMMAND)
        anchors = None if time_map is None else _anchors(time_map)
        specs = timed_specs(
            base, Wording.COMMAND, speeds=speed or (), duration=duration, bpm=bpm, anchors=anchors
        )
        specs = specs if specs or pitch is None else [replace(base, speed_range=None)]
        if video and format:
            raise UsageError("--video keeps the container that DEST names, and takes no --format")
        if as_json and dest == "-":
            raise UsageError("--json needs standard output for itself; name a file as DEST")
        if sidecars and "-" in (source, dest):
            raise UsageError("--sidecars needs files, not pipes")
        if gapless and not all(spec.can_join for spec in specs):
            raise UsageError("--gapless takes no --loop and no --speed-range")
        if live and (bitrate or gapless or speed_range):
            raise UsageError(
                "--live writes WAV, and takes no --bitrate, --gapless or --speed-range"
            )
        if live and (video or fps):
            raise UsageError("--live writes WAV, which holds no picture")
        if live:
            if (
                (source, dest) != ("-", "-")
                or format not in (None, "wav")
                or dry_run
                or save_time_map
            ):
                raise UsageError(
                    "--live takes WAV from - to -, without --dry-run or --save-time-map"
                )
            from pipelines.single.live import stretch_pipe

            stretch_pipe(specs, model)
            return result
        origin = None if source == "-" else storage_path(source)
        if origin:
            origin.check()
        is_file = origin is None or bool(origin.stat())
        if origin and not is_file and not origin.is_folder():
            raise TsmnetError(f"{source}: no such file or folder")
        is_manifest = is_file and suffix(source.replace(os.sep, "/")) in MANIFEST_SUFFIXES
        if not specs and not is_manifest:
            raise UsageError(
                "say how to stretch: --speed, --duration, --bpm, --time-map or --pitch"
            )
        if not is_manifest:
            refuse_idle_range(specs, base, Wording.COMMAND)
        is_single = is_file and not is_manifest
        if gapless and is_file:
            raise UsageError("--gapless takes a folder of tracks")
        if save_time_map is not None and not (is_single and len(specs) == 1):
            raise UsageError("--save-time-map takes one file at one speed")
        if origin is None or is_single:
            from pipelines.single.file import stretch_one

            result |= stretch_one(
                origin,
                dest,
                specs,
                options,
                model=model,
                device=device,
                dry_run=dry_run,
                map_file=None if save_time_map is None else output_path(save_time_map),
            )
            return result

        from pipelines.catalog.listing.albums import in_albums
        from pipelines.catalog.listing.sidecars import add_sidecars
        from pipelines.catalog.listing.sources import list_folder, list_manifest
        from pipelines.tracking.model_source import resolve_model

        destination = output_path(dest)
        if dest == "-" or destination.stat():
            raise UsageError(f"{dest}: the DEST of a catalog must be a folder")
        if is_manifest:
            items = list_manifest(origin, destination, specs, base, options)
        else:
            items = list_folder(origin, destination, specs, options)
        if not items:
            raise TsmnetError(f"{source} has no audio files to stretch")
        if gapless:
            items = in_albums(items)
        if sidecars:
            add_sidecars(items, origin, destination)
        pinned = resolve_model(model)

        from pipelines.catalog.display import show_plan
        from pipelines.catalog.run import Request, plan_catalog
        from pipelines.work.batches import Limits

        request = Request(
            origin,
            destination,
            items,
            pinned,
            keeps_earlier_defaults=model is None,
            options=options,
            device=device,
            limits=Limits(workers, time_limit, start_timeout, executor),
            max_reject_share=max_rejects,
        )
        if dry_run:
            result |= {
                "state": "planned",
                **show_plan(plan_catalog(request, request.ledger()), request),
            }
        else:
            with from_status(result, dest):
                _run_catalog(request)
    return result


def _anchors(time_map: str) -> "Anchors":
    from pipelines.storage import storage_path
    from tsmnet.stretch.time_map_file import check_time_map_size, parse_time_map

    file = storage_path(time_map)
    if not (found := file.stat()):
        raise UsageError(f"--time-map {time_map}: no such file")
    check_time_map_size(found.size, time_map)
    return parse_time_map(file.read(), time_map)


def _run_catalog(request: "Request") -> None:
    from pipelines.catalog.display import show_summary
    from pipelines.catalog.run import FilesFailedError, stretch_catalog

    try:
        show_summary(stretch_catalog(request), request)
    except FilesFailedError as error:
        show_summary(error.summary, request)
        raise


if __name__ == "__main__":
    run_job(stretch, StretchCommand)
