"""`tsmnet status`"""

from typing import Annotated, Literal

from typer import Argument, Option

from jobs.command import run_job


def status(
    path: Annotated[str, Argument(help="A run, a sweep, a corpus, a report or a catalog's DEST.")],
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    listed: Annotated[
        Literal["failed", "damaged", "limited", "silent", "incomplete"] | None,
        Option("--list", case_sensitive=False, help="Name these outputs of a catalog, one a line."),
    ] = None,
) -> None:
    """Show how far a job has got, and whether it is alive. Only reads, and needs no Ray."""
    from pipelines.console import say, say_json
    from pipelines.status.display import describe_listed, describe_status
    from pipelines.status.facts import read_list, read_status
    from pipelines.storage import storage_path

    if listed:
        for row in read_list(storage_path(path), listed):
            say_json(row) if as_json else say(describe_listed(row))
        return
    facts = read_status(storage_path(path))
    say_json(facts, indent=2) if as_json else say(*describe_status(facts))


if __name__ == "__main__":
    run_job(status)
