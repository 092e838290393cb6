"""python -m benchmarks.guard_curves CORPUS PICTURE: a healthy run and two failed ones."""

import sys
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.common import workplace
from pipelines.pictures import png
from pipelines.storage import place
from pipelines.train.journal import read_events
from tests.train.support import make_plan, run_loop

RUNS = {
    "healthy": "seed=0",
    "dominance": "optimiser={learning_rate: 1e-6, discriminator_learning_rate: 2e-2}",
    "collapse": "optimiser={learning_rate: 0.05}",
}
COMMON = ("stages=[{name: only, data: fma, steps: 300}]", "recovery.max_tries=0")
ROWS = {"discriminator": "discriminator's loss", "ar": "AR", "nr": "NR", "spread": "spread"}


def main() -> None:
    figure = Figure((10, 6), layout="constrained")
    axes = figure.subplots(len(ROWS), len(RUNS), sharex="col", sharey="row")
    for column, (name, settings) in zip(axes.T, RUNS.items(), strict=True):
        with workplace() as folder:
            plan = make_plan(
                place(sys.argv[1]), place(folder), *COMMON, settings, "checkpoints.every=300"
            )
            alarms = [event["alarm"] for event in run_loop(plan)[1]]
            events = [
                e for file in plan.journal.walk() for e in read_events(plan.journal / file.name)
            ]
        logged = [event for event in events if "stage" in event.get("values", {})]
        print(name, alarms)
        for axis, (key, label) in zip(column, ROWS.items(), strict=True):
            axis.plot(
                [e["step"] for e in logged], [e["values"].get(f"train/{key}") for e in logged]
            )
            axis.set(yscale="log" if key in ("nr", "spread") else "linear", ylabel=label)
            for alarm in alarms:
                axis.axvspan(alarm["onset"], alarm["step"], color="C3", alpha=0.15)
        column[0].set_title(name)
        column[-1].set_xlabel("step")
    for axis in axes.flat:
        axis.label_outer()
    Path(sys.argv[2]).write_bytes(png(figure, 90))


if __name__ == "__main__":
    main()
