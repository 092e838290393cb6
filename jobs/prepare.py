"""`tsmnet prepare`"""

import shlex
import sys
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from jobs.command import TimeLimit, Workers, run_job

if TYPE_CHECKING:
    from pipelines.prepare.run import Summary


def prepare(
    corpus: Annotated[
        Literal["fma", "musicnet", "vctk", "folder"], Argument(help="The layout of SOURCE.")
    ],
    source: Annotated[str, Argument(help="A folder or archive, local or s3://; or `download`.")],
    dest: Annotated[str, Argument(help="Where the shards go, local or s3://.")],
    sample_rate: Annotated[int, Option(min=8000, max=192_000, help="In Hz.")] = 22050,
    segment_seconds: Annotated[
        float, Option(min=1, max=600, help="Longer recordings are cut to this length.")
    ] = 30,
    shard_size: Annotated[
        float, Option(min=0.01, max=8000, metavar="MB", help="The size to aim for.")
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
        bool, Option("--overwrite", help="Replace other settings, and retry rejects.")
    ] = False,
    workers: Workers = None,
    time_limit: TimeLimit = 1800,
) -> None:
    """Resample a corpus into WebDataset shards. A rerun does only what is missing or changed."""
    from pipelines.console import note
    from pipelines.environment import tsmnet_home
    from pipelines.prepare import run
    from pipelines.prepare.download import OFFICIAL, fetch
    from pipelines.prepare.fma_metadata import find_metadata, read_tracks
    from pipelines.prepare.layouts import Layout
    from pipelines.storage import output_place, place
    from pipelines.work.pool import Limits
    from tsmnet.errors import UsageError

    if metadata and corpus != "fma":
        raise UsageError("--metadata is for fma only")
    destination, origin = output_place(dest), place(source)
    if source == "download":
        if corpus == "folder":
            raise UsageError("only fma, musicnet and vctk can be downloaded")
        downloads = tsmnet_home() / "downloads"
        if corpus == "fma" and not metadata:
            fetch(OFFICIAL["fma-metadata"], downloads)
        origin = place(fetch(OFFICIAL[f"fma-{subset}" if corpus == "fma" else corpus], downloads))
    origin.check()
    tracks = {}
    if corpus == "fma":
        if found := place(metadata) if metadata else find_metadata(origin, origin.parent):
            tracks = read_tracks(found)
        else:
            note("No FMA metadata beside SOURCE: splitting by hash, without licences or genres.")
    arguments = sys.argv[2:] if sys.argv[1:2] == ["prepare"] else sys.argv[1:]
    request = run.Request(
        Layout(corpus, microphone, tracks),
        origin,
        destination,
        sample_rate=sample_rate,
        segment_seconds=float(segment_seconds),
        shard_megabytes=shard_size,
        max_reject_share=max_rejects,
        overwrite=overwrite,
        source_is_only_here=source == "download",
        limits=Limits(workers, time_limit),
        command=shlex.join(["tsmnet", "prepare", *arguments]),
    )
    _print_summary(run.prepare(request), str(destination))


def _print_summary(summary: "Summary", destination: str) -> None:
    from pipelines.console import count, duration, say

    accepted = count(summary.inputs - summary.rejects.total(), "file")
    say(f"Prepared {accepted} into {count(summary.shards, 'shard')} at {destination}")
    say(f"  decoded  {summary.encoded:,} now, {summary.inputs - summary.encoded:,} already done")
    say("  audio    " + ", ".join(f"{s} {duration(h * 3600)}" for s, h in summary.hours.items()))
    if summary.rejects:
        reasons = ", ".join(f"{n:,} {reason}" for reason, n in summary.rejects.most_common())
        say(f"  rejects  {reasons} (see rejects.parquet)")
    if summary.truncated:
        say(f"  damaged  {count(summary.truncated, 'file')}, kept as far as they decode")
    for why, number in summary.skipped.items():
        say(f"  skipped  {count(number, 'audio file')} {why}")
    say(f"  MLflow   {summary.run}")


if __name__ == "__main__":
    run_job(prepare)
