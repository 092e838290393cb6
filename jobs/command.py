"""What every job shares: plain errors, exit statuses and the common options."""

import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer

from tsmnet.errors import TsmnetError

INTERRUPTED = 130

Workers = Annotated[
    int | None, typer.Option(min=1, show_default="the whole cluster", help="Workers to use.")
]
TimeLimit = Annotated[
    float, typer.Option(min=1, metavar="SECONDS", help="Give up on a file after this long.")
]


def new_app(**options: Any) -> typer.Typer:
    return typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
        **options,
    )


def run_job(job: Callable[..., None]) -> None:
    """For `python -m jobs.NAME`, which is `tsmnet NAME`."""
    app = new_app()
    app.command()(job)
    run_app(app)


def run_app(app: typer.Typer) -> None:
    # `ray job stop` and schedulers send SIGTERM, which gets the same clean-up as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app()
    except TsmnetError as error:
        _fail(f"error: {error}", error.exit_status)
    except OSError as error:
        name = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        _fail(f"error: {name}{error.strerror or error}", 1)
    except (KeyboardInterrupt, SystemExit) as stop:
        if isinstance(stop, SystemExit) and stop.code != INTERRUPTED:
            raise
        _fail("interrupted; the same command continues the job", INTERRUPTED)


def _fail(message: str, status: int) -> None:
    from pipelines.console import note

    note(message)
    sys.exit(status)
