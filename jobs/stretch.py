"""`tsmnet stretch`"""

from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from jobs.command import TimeLimit, Workers, run_job
from tsmnet.errors import TsmnetError, UsageError

if TYPE_CHECKING:
    from pipelines.catalog.run import Request
    from tsmnet.change import Change

MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson", ".parquet")


def stretch(
    source: Annotated[str, Argument(help="A file, folder or manifest, local or s3://; or -.")],
    dest: Annotated[str, Argument(help="A file, or a folder for a catalog; or -.")],
    speed: Annotated[
        list[str] | None,
        Option(metavar="S", help="0.25 to 4, as 0.8, 80% or 1.5x. Repeat it for several outputs."),
    ] = None,
    duration: Annotated[
        str | None, Option(metavar="TIME", help="The length to reach, as 210 or 3:30.")
    ] = None,
    bpm: Annotated[str | None, Option(metavar="FROM:TO", help="A change of tempo.")] = None,
    time_map: Annotated[
        str | None,
        Option(metavar="FILE", help="CSV of source and output seconds, or Rubber Band's."),
    ] = None,
    pitch: Annotated[str | None, Option(metavar="SEMITONES", help="Shift the pitch too.")] = None,
    model: Annotated[
        str | None,
        Option(show_default="hybrid", help="A built-in name, a path, s3:// or models:/NAME@ALIAS."),
    ] = None,
    format: Annotated[
        Literal["wav", "flac", "aiff", "mp3", "m4a", "ogg", "opus"] | None,
        Option(case_sensitive=False, show_default="as DEST is named, or the source's"),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace files that tsmnet did not write.")
    ] = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Show the plan and write nothing.")] = False,
    workers: Workers = None,
    time_limit: TimeLimit = 6 * 3600,
) -> None:
    """Change the speed of a file, or of a whole catalog as Ray work."""
    from pipelines.storage import output_place, place
    from tsmnet.audio.names import suffix

    changes, shift = _changes(speed or [], duration, bpm, time_map, pitch)
    origin = None if source == "-" else place(source)
    if origin:
        origin.check()
    is_file = origin is None or bool(origin.stat())
    if origin and not is_file and not origin.is_folder():
        raise TsmnetError(f"{source}: no such file or folder")
    is_manifest = is_file and suffix(source) in MANIFEST_SUFFIXES
    if not changes and not is_manifest:
        raise UsageError("say how to stretch: --speed, --duration, --bpm, --time-map or --pitch")
    if origin is None or (is_file and not is_manifest):
        from pipelines.catalog.single import stretch_one

        stretch_one(origin, dest, changes, model, format, overwrite, dry_run)
        return

    from pipelines.catalog.listing import list_folder, list_manifest
    from pipelines.model_source import resolve_model

    destination = output_place(dest)
    if dest == "-" or destination.stat():
        raise UsageError(f"{dest}: the DEST of a catalog must be a folder")
    if is_manifest:
        wanted = list_manifest(origin, destination, changes, shift, format)
    else:
        wanted = list_folder(origin, destination, changes, format)
    if not wanted:
        raise TsmnetError(f"{source} has no audio files to stretch")
    pinned = resolve_model(model)

    from pipelines.catalog.run import Request
    from pipelines.work.pool import Limits

    request = Request(
        origin, destination, wanted, pinned, format, overwrite, Limits(workers, time_limit)
    )
    _run_catalog(request, dry_run)


def _changes(
    speeds: list[str],
    duration: str | None,
    bpm: str | None,
    time_map: str | None,
    pitch: str | None,
) -> tuple[list["Change"], "Change"]:
    """What the options ask for, and the pitch shift by itself."""
    from pipelines.storage import place
    from tsmnet.change import Change, parse_number, parse_speed, parse_tempo_change, parse_time
    from tsmnet.timemap_file import parse_time_map

    if sum([bool(speeds), duration is not None, bpm is not None, time_map is not None]) > 1:
        raise UsageError("give only one of --speed, --duration, --bpm and --time-map")
    if (semitones := parse_number(pitch or "0")) is None:
        raise UsageError(f"--pitch {pitch}: write semitones, such as -2 or 0.5")
    shift = Change(semitones=semitones)
    if duration is not None:
        if (seconds := parse_time(duration) or 0) <= 0:
            raise UsageError(f"--duration {duration}: write a length such as 210 or 3:30")
        return [Change(seconds=seconds, semitones=semitones)], shift
    if time_map is not None:
        if not (file := place(time_map)).stat():
            raise UsageError(f"--time-map {time_map}: no such file")
        return [Change(anchors=parse_time_map(file.read(), time_map), semitones=semitones)], shift
    numbers = [parse_speed(text) for text in speeds] if bpm is None else [parse_tempo_change(bpm)]
    changes = [Change(number, semitones=semitones) for number in dict.fromkeys(numbers)]
    return changes if changes or pitch is None else [shift], shift


def _run_catalog(request: "Request", dry_run: bool) -> None:
    from pipelines.catalog.display import show_plan, show_summary
    from pipelines.catalog.run import FilesFailedError, plan_catalog, stretch_catalog

    if dry_run:
        show_plan(plan_catalog(request, request.ledger()), request)
        return
    try:
        show_summary(stretch_catalog(request), request)
    except FilesFailedError as error:
        show_summary(error.summary, request)
        raise


if __name__ == "__main__":
    run_job(stretch)
