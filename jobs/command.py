"""What every job shares: plain errors, exit statuses and the common options."""

import atexit
import gc
import os
import re
import shlex
import signal
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from pipelines.environment import (
    Device,
    Executor,
    configure_process,
    is_light_install,
    is_submitted_job,
)
from pipelines.provenance import COMMAND_LINE
from tsmnet.errors import TsmnetError, full_install_advice
from tsmnet.text.secrets import without_secrets

INTERRUPTED = 130
MISSING = re.compile(r"(?i)no such f|no audio files|holds no files|not a prepared corpus")
ELSEWHERE = re.compile(r"(^|[\s'])/|://")

Workers = Annotated[
    int | None, typer.Option(min=1, show_default="one for each core", help="Workers to use.")
]
ExecutorChoice = Annotated[
    Executor, typer.Option(help="Where to work; auto takes Ray for a cluster or a large job.")
]
TimeLimit = Annotated[
    float, typer.Option(min=1, metavar="SECONDS", help="Give up on a file after this long.")
]
DeviceChoice = Annotated[
    Device, typer.Option(help="For a model that can use a GPU; auto takes one that works.")
]
StartTimeout = Annotated[
    float | None,
    typer.Option(
        min=0, metavar="SECONDS", show_default="no limit", help="Wait this long for the first node."
    ),
]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the recipe.")
]


def new_app(**options: Any) -> typer.Typer:
    return typer.Typer(
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
        **options,
    )


def grouping(groups: Mapping[str, str]) -> type[TyperCommand]:
    """A command whose help lists its options under these titles, by their names in Python."""

    class Grouped(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            left = {str(one.name): one.get_help_record(ctx) for one in self.get_params(ctx)}
            for title, names in groups.items():
                with formatter.section(title):
                    formatter.write_dl([left.pop(name) for name in names.split()])
            with formatter.section("Other"):
                formatter.write_dl([*filter(None, left.values())])

    return Grouped


def run_job(job: Callable[..., object], kind: type[TyperCommand] | None = None) -> None:
    """For `python -m jobs.NAME`, which is `tsmnet NAME`."""
    app = new_app()
    app.command(cls=kind)(job)
    run_app(app, job.__name__)


def run_app(app: typer.Typer, *subcommand: str) -> None:
    """The entry point. `subcommand` is what `python -m jobs.NAME` leaves out of the arguments."""
    configure_process()
    atexit.register(gc.freeze)  # Python's last search for garbage takes a fifth of a short command
    COMMAND_LINE.set(shlex.join(["tsmnet", *subcommand, *map(without_secrets, sys.argv[1:])]))
    # `ray job stop` and schedulers send SIGTERM, which gets the same clean-up as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(windows_expand_args=False)  # or `take [1].wav` would be a pattern for `take 1.wav`
    except TsmnetError as error:
        _fail(
            f"error: {error}{_upload_advice(error)}",
            error.exit_status,
            getattr(error, "__notes__", ()),
        )
    except ModuleNotFoundError as missing:
        if not is_light_install():
            raise
        _fail(f"error: {full_install_advice(missing)}", 1)
    except OSError as error:
        name = f"{os.fsdecode(error.filename)}: " if error.filename else ""
        _fail(f"error: {name}{error.strerror or error}{_upload_advice(error)}", 1)
    except (KeyboardInterrupt, SystemExit) as stop:
        if isinstance(stop, SystemExit) and stop.code != INTERRUPTED:
            raise
        _fail("interrupted; the same command continues the job", INTERRUPTED)


def _upload_advice(error: Exception) -> str:
    """For an input that is missing from a submitted job's own folder."""
    if not is_submitted_job():
        return ""
    text = str(error).replace(f"{os.getcwd()}/", "")
    if not MISSING.search(text) or ELSEWHERE.search(text):
        return ""
    return (
        ". `ray job submit` uploads only its working folder, and leaves out what .gitignore or"
        " .rayignore names; give an s3:// URL, or an absolute path that every node mounts"
    )


def _fail(message: str, status: int, more: Iterable[str] = ()) -> None:
    from pipelines.console import note

    note(message, *more)
    sys.exit(status)
