"""`tsmnet status`"""

from typing import Annotated

from typer import Argument, Option

from jobs.command import run_job


def status(
    path: Annotated[str, Argument(help="A run, a corpus, a report or a catalog's DEST.")],
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show how far a job has got, and whether it is alive. Only reads, and needs no Ray."""
    import json

    from pipelines.console import say
    from pipelines.status.display import describe_status
    from pipelines.status.facts import read_status
    from pipelines.storage import storage_path

    facts = read_status(storage_path(path))
    say(json.dumps(facts, indent=2) if as_json else describe_status(facts))


if __name__ == "__main__":
    run_job(status)
