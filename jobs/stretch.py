"""`tsmnet stretch`"""

from typing import Annotated, Literal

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

StretchCommand = grouping(
    {
        "Arguments": "source dest",
        "How fast (give one)": "speed duration bpm time_map",
        "The sound": "pitch formants pace speed_range loop model",
        "The output": "format bitrate video fps sidecars save_time_map overwrite dry_run",
        "For musicians": "start end repeat beats stems",
        "Folders and manifests": "gapless max_rejects executor workers time_limit start_timeout",
        "Data sets": "labels time_field keep_field",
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
    bpm: Annotated[
        str | None,
        Option(metavar="[FROM:]TO", help="The tempo to reach; without FROM, each file's is found."),
    ] = None,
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
    labels: Annotated[
        bool, Option("--labels", help="Write a data set of SOURCE's form, with its labels moved.")
    ] = False,
    time_field: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Move this field too; NAME:ms or NAME:samples gives its unit."),
    ] = None,
    keep_field: Annotated[
        list[str] | None, Option(metavar="NAME", help="Leave this field as it is.")
    ] = None,
    start: Annotated[
        str | None, Option(metavar="TIME", help="Take a passage from here, as 64.5 or 1:04.5.")
    ] = None,
    end: Annotated[str | None, Option(metavar="TIME", help="End the passage here.")] = None,
    repeat: Annotated[
        int | None, Option(metavar="N", help="Play it N times; --speed 0.5:1 then steps up.")
    ] = None,
    beats: Annotated[
        str | None,
        Option(metavar="FILE", help="Move these times onto an even grid; auto tracks them."),
    ] = None,
    stems: Annotated[
        bool, Option("--stems", help="Keep a folder's files, or a file's tracks, in step.")
    ] = False,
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
    from pipelines import stretch as job
    from pipelines.work.batches import Limits
    from tsmnet.errors import UsageError
    from tsmnet.labels.fields import FieldRules
    from tsmnet.stretch.files.outputs import WriteOptions
    from tsmnet.stretch.options import Wording

    with reporting(as_json, tags) as result:
        if (time_field or keep_field) and not labels:
            raise UsageError("--time-field and --keep-field are for --labels")
        sound = job.Sound(
            speed or (),
            duration,
            bpm,
            time_map,
            pitch,
            speed_range,
            loop,
            pace,
            formants,
            start,
            end,
            repeat,
            beats,
        )
        options = WriteOptions(format, video, sidecars, overwrite, gapless=gapless, stems=stems)
        command = job.Command(
            source,
            dest,
            sound,
            options.with_rates(bitrate, fps, Wording.COMMAND),
            model=model,
            device=device,
            limits=Limits(workers, time_limit, start_timeout, executor),
            max_rejects=max_rejects,
            save_time_map=save_time_map,
            live=live,
            dry_run=dry_run,
            as_json=as_json,
            labels=FieldRules.parse(time_field or (), keep_field or ()) if labels else None,
        )
        result |= job.stretch(command, lambda: from_status(result, dest))
    return result


if __name__ == "__main__":
    run_job(stretch, StretchCommand)
