"""The `tsmnet` command. Jobs import their libraries when they run, so that help is instant."""

from jobs import models
from jobs.command import new_app, run_app
from jobs.demo import demo
from jobs.evaluate import evaluate
from jobs.mos import mos
from jobs.prepare import prepare
from jobs.stretch import stretch
from jobs.train import train

app = new_app(no_args_is_help=True)


@app.callback()
def tsmnet() -> None:
    """Change the speed of audio without changing its pitch, for one song or a million."""


for job in (stretch, prepare, train, evaluate, mos, demo):
    app.command()(job)
app.add_typer(models.app, name="models")


def main() -> None:
    run_app(app)


if __name__ == "__main__":
    main()
