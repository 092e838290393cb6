"""python -m benchmarks.guard record|replay|recover|draw; see docs/guard.md."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.guard.runs import RUNS, train
from benchmarks.guard.traces import VALIDATED, Trace, events_of
from jobs.command import new_app, run_app
from pipelines.console import say, table
from pipelines.plots import png
from pipelines.storage import storage_path
from pipelines.train.journal import describe_alarm
from tsmnet.training.guard import WATCHED

app = new_app()
DRAWN = {"a3": "healthy", "a10": "low, but learning", "a9": "slide", "a7": "collapse"}


@app.command()
def record(corpora: str, work: str, names: list[str]) -> None:
    """Train these runs with the guard off, and write their traces among the tests' fixtures."""
    for name in names:
        Trace.of(train(name, storage_path(corpora), storage_path(work), guarded=False)).save(name)


@app.command()
def replay() -> None:
    """Each trace's label, and what the guard says to it."""
    rows = []
    for name, run in RUNS.items():
        trace = Trace.load(name)
        alarm = trace.first_alarm(run.recipe())
        rows.append(
            [
                name,
                f"{trace.steps[-100:, 0].mean(dtype=float):.1f}",
                f"{trace.final_error:.2f}",
                "failed" if trace.has_failed else "healthy",
                f"{alarm.kind} at {alarm.step}" if alarm else "none",
            ]
        )
    say(*table(["Run", "Final loss of D", "Final error", "Label", "Alarm"], rows))


@app.command()
def recover(corpora: str, work: str, names: list[str]) -> None:
    """Train these runs with the guard and default recovery, and compare with their traces."""
    for name in names:
        plan = train(name, storage_path(corpora), storage_path(work), guarded=True)
        for event in events_of(plan):
            if event["kind"] == "alarm":
                say(f"{name}: {describe_alarm(event)}")
        last = plan.checkpoints.latest(print).progress
        if last.has_diverged(plan.recipe) or not last.validated:
            say(f"{name}: gave up, with the model of step {last.step}")
            continue
        unguarded = Trace.load(name).validations[-1]
        for key, before in zip(VALIDATED, unguarded, strict=True):
            say(f"{name}: {key} {last.validated.measures[key]:.3g}, and {before:.3g} unguarded")


@app.command()
def draw(picture: Path) -> None:
    figure = Figure((10, 5), layout="constrained")
    axes = figure.subplots(3, len(DRAWN), sharex=True, sharey="row")
    for (loss, error, spread), (name, title) in zip(axes.T, DRAWN.items(), strict=True):
        trace = Trace.load(name)
        means = trace.steps.astype(float).reshape(-1, 20, len(WATCHED)).mean(1)
        steps = 20 * np.arange(1, len(means) + 1)
        loss.plot(steps, means[:, WATCHED.index("discriminator")])
        loss.set(title=f"{name}: {title}", ylabel="discriminator's loss")
        error.plot(np.linspace(0, steps[-1], len(trace.errors)), trace.errors, marker=".")
        error.set(ylabel="validation error")
        spread.plot(steps, means[:, WATCHED.index("spread")])
        spread.set(ylabel="spread", xlabel="step")
        if alarm := trace.first_alarm(RUNS[name].recipe()):
            for axis in (loss, error, spread):
                axis.axvspan(alarm.onset, alarm.step, color="C3", alpha=0.15)
    for axis in axes.flat:
        axis.label_outer()
    picture.write_bytes(png(figure, 90))


if __name__ == "__main__":
    run_app(app)
