"""`tsmnet prepare`"""

from typing import Annotated, Any, Literal

from typer import Argument, CallbackParam, Context, Option

from jobs.command import ExecutorChoice, StartTimeout, TimeLimit, Workers, run_job
from jobs.results import Json, Result, Tags, from_status, reporting


def _if_given(context: Context, option: CallbackParam, value: Any) -> Any:
    """A rerun that leaves the option out does not ask for the default."""
    source = context.get_parameter_source(str(option.name))
    return None if source and source.name == "DEFAULT" else value


def prepare(
    corpus: Annotated[
        Literal["fma", "musicnet", "vctk", "folder"], Argument(help="The layout of SOURCE.")
    ],
    source: Annotated[str, Argument(help="A folder or archive, local or s3://; or `download`.")],
    dest: Annotated[str, Argument(help="Where the shards go, local or s3://.")],
    sample_rate: Annotated[
        int | None,
        Option(min=8000, max=192_000, callback=_if_given, help="In Hz. A corpus keeps its own."),
    ] = 22050,
    segment_seconds: Annotated[
        float | None,
        Option(
            min=1, max=600, callback=_if_given, help="Longer recordings are cut to this length."
        ),
    ] = 30,
    shard_size: Annotated[
        float | None,
        Option(
            min=0.01,
            max=8000,
            metavar="MB",
            callback=_if_given,
            help="The size to aim for; a corpus keeps its own unless given another.",
        ),
    ] = 256,
    max_rejects: Annotated[
        float, Option(min=0, max=1, metavar="SHARE", help="Fail above this share of bad files.")
    ] = 0.1,
    metadata: Annotated[
        str | None, Option(help="FMA's tracks.csv or fma_metadata.zip, if not beside SOURCE.")
    ] = None,
    subset: Annotated[
        Literal["small", "medium", "large", "full"], Option(help="Which FMA to download.")
    ] = "small",
    microphone: Annotated[Literal["1", "2", "both"], Option(help="Which of VCTK's.")] = "1",
    overwrite: Annotated[
        bool, Option("--overwrite", help="Replace the corpus with a fresh one of this SOURCE.")
    ] = False,
    workers: Workers = None,
    time_limit: TimeLimit = 1800,
    group_by: Annotated[
        Literal["file", "folder"],
        Option(callback=_if_given, help="What stays together in one split."),
    ] = "file",
    append: Annotated[
        bool, Option("--append", help="Add this SOURCE to the corpus, and remove nothing.")
    ] = False,
    prune: Annotated[
        bool, Option("--prune", help="Remove what SOURCE no longer has, however much.")
    ] = False,
    verify: Annotated[
        bool, Option("--verify", help="Check every shard against its digests, and repair it.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show what would be added and removed, and write nothing.")
    ] = False,
    executor: ExecutorChoice = "auto",
    start_timeout: StartTimeout = None,
    as_json: Json = False,
    tags: Tags = None,
    channels: Annotated[
        Literal["mono", "keep"] | None,
        Option(show_default="mono", help="A corpus keeps its own choice."),
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(
            metavar="CONDITION",
            help="Take only recordings with such a label, as in 'licence!~NonCommercial'.",
        ),
    ] = None,
) -> Result:
    """Resample a corpus into WebDataset shards. A rerun does only what is missing or changed."""
    from pipelines.console import note
    from pipelines.environment import tsmnet_home
    from pipelines.prepare import run
    from pipelines.prepare.corpus.workspace import stored_settings
    from pipelines.prepare.display import show_summary
    from pipelines.prepare.preview import preview
    from pipelines.prepare.request import Request
    from pipelines.prepare.source.download import OFFICIAL, fetch
    from pipelines.prepare.source.layouts import Layout, find_metadata, read_tracks
    from pipelines.prepare.source.selection import parse_condition
    from pipelines.provenance import COMMAND_LINE
    from pipelines.storage import output_path, storage_path
    from pipelines.work.batches import Limits
    from tsmnet.errors import UsageError

    with reporting(as_json, tags) as result:
        if metadata and corpus != "fma":
            raise UsageError("--metadata is for fma only")
        if group_by == "folder" and corpus != "folder":
            raise UsageError(f"--group-by is for `prepare folder`; {corpus} has its own groups")
        if append and overwrite:
            raise UsageError(
                "give --append to add to the corpus or --overwrite to replace it, not both"
            )
        if dry_run and verify:
            raise UsageError("--verify repairs what it finds, so it cannot be a --dry-run")
        for condition in where or ():
            parse_condition(condition)
        destination = output_path(dest)
        origin = storage_path(source)
        if source == "download":
            if corpus == "folder":
                raise UsageError("only fma, musicnet and vctk can be downloaded")
            if dry_run:
                raise UsageError("--dry-run downloads nothing; give it the archive as SOURCE")
            downloads = tsmnet_home() / "downloads"
            if corpus == "fma" and not metadata:
                fetch(OFFICIAL["fma-metadata"], downloads)
            origin = storage_path(
                fetch(OFFICIAL[f"fma-{subset}" if corpus == "fma" else corpus], downloads)
            )
        origin.check()
        tracks = {}
        if corpus == "fma":
            near = origin, origin.parent, origin.followed().parent
            if found := storage_path(metadata) if metadata else find_metadata(*near):
                tracks = read_tracks(found)
            else:
                note(
                    "No FMA metadata beside SOURCE: new tracks are split by hash,"
                    " and have no labels."
                )
        own = {} if overwrite else stored_settings(destination)
        request = Request(
            Layout(corpus, microphone, tracks, group_by or own.get("group_by", "file")),
            origin,
            destination,
            sample_rate=sample_rate or own.get("sample_rate", Request.sample_rate),
            segment_seconds=float(
                segment_seconds or own.get("segment_seconds", Request.segment_seconds)
            ),
            keeps_channels=(channels or own.get("channels")) == "keep",
            where=tuple(where or own.get("where", ())),
            shard_megabytes=shard_size,
            max_reject_share=max_rejects,
            append=append,
            overwrite=overwrite,
            prune=prune,
            verify=verify,
            source_is_only_here=source == "download",
            limits=Limits(workers, time_limit, start_timeout, executor),
            command=COMMAND_LINE.get() or "the same command",
        )
        if request.where and corpus == "fma" and not tracks:
            raise UsageError(
                "--where needs FMA's metadata; put it beside SOURCE, or give --metadata"
            )
        if dry_run:
            result |= {"state": "planned", **preview(request)}
        else:
            with from_status(result, dest):
                show_summary(run.prepare(request), request)
    return result


if __name__ == "__main__":
    run_job(prepare)
