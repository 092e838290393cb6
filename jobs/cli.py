"""The `tsmnet` command. Jobs import their libraries when they run, so that help is instant."""

from typing import Annotated

from typer import Exit, Option

from jobs import models
from jobs.command import new_app, run_app
from jobs.demo import demo
from jobs.doctor import doctor
from jobs.evaluate import evaluate
from jobs.mos import mos
from jobs.prepare import prepare
from jobs.status import status
from jobs.stretch import StretchCommand, stretch
from jobs.train import train

app = new_app(no_args_is_help=True)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"tsmnet {version('tsmnet')}")
        raise Exit


@app.callback()
def tsmnet(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Change the speed of audio without changing its pitch, for one song or a million."""


app.command(cls=StretchCommand)(stretch)
for job in (prepare, train, status, doctor, evaluate, mos, demo):
    app.command()(job)
app.add_typer(models.app, name="models")


def main() -> None:
    run_app(app)


if __name__ == "__main__":
    main()
