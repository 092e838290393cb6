"""Writes the report's page with its plots, and the listening test's. Both work from disk."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from pipelines.evaluate.results import Results, direction, verdicts
from pipelines.plots import png
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from tsmnet.quality.measures import MEASURES

PLOT_NAME = re.compile(rf"({'|'.join(MEASURES)}|pitch)-by-(speed|dataset|frequency)\.png")
WORST_CASES = 3  # for each model
PAGES = Environment(
    loader=PackageLoader("pipelines.evaluate", "pages"), autoescape=True, undefined=StrictUndefined
)
# Okabe and Ito's colours, which stay apart for colour-blind readers; the markers differ too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX*"
MOST_DATASETS = 12
LABEL_LENGTH = 24


def write_report(results: Results, out: StoragePath) -> None:
    plots = list(draw_plots(results))
    earlier = (file.name for file in (out / "plots").walk() if PLOT_NAME.fullmatch(file.name))
    (out / "plots").delete([*earlier])
    for plot in plots:
        (out / "plots" / f"{plot.name}.png").write(plot.image)
    rows = [row for row in results.rows if not row["error"]]
    worst = [
        row
        for model in results.models
        for row in sorted(
            (r for r in rows if r["model"] == model), key=lambda r: -r["spectral_db"]
        )[:WORST_CASES]
    ]
    measured = {k: v for k, v in MEASURES.items() if any(row[k] is not None for row in rows)}
    page = PAGES.get_template("report.html").render(
        name=out.name,
        results=results,
        verdicts=verdicts(results),
        direction=direction,
        measures=measured,
        unmeasured=[one.title.lower() for key, one in MEASURES.items() if key not in measured],
        clips=len({row["clip"] for row in rows}),
        plots=plots,
        worst=worst,
        failures=list(dict.fromkeys(row["error"] for row in results.rows if row["error"])),
        rows=[
            {k: round(v, 4) if isinstance(v, float) else v for k, v in row.items()} for row in rows
        ],
    )
    (out / "index.html").write(page.encode(errors="replace"))
    page = PAGES.get_template("listening.html").render(test=_blind_test(results))
    (out / "listening" / "index.html").write(page.encode())


def _blind_test(results: Results) -> dict[str, Any]:
    """Only salted ids, sorted so that not even their order tells the models apart."""
    versions: dict[str, dict[float, list[str]]] = defaultdict(lambda: defaultdict(list))
    for row in results.rows:
        if not row["error"]:
            versions[row["original_id"]][row["speed"]].append(row["id"])
    clips = []
    for original, by_speed in sorted(versions.items()):
        complete = {s: ids for s, ids in by_speed.items() if len(ids) == len(results.models)}
        if speeds := [{"speed": speed, "versions": sorted(ids)} for speed, ids in complete.items()]:
            clips.append({"original": original, "speeds": speeds})
    return {"format_version": Format.REPORT.version, "id": results.facts["test"], "clips": clips}


class Plot(NamedTuple):
    section: str
    name: str
    title: str
    image: bytes


def draw_plots(results: Results) -> Iterator[Plot]:
    speeds = sorted(results.facts["speeds"])
    datasets = sorted({row["dataset"] for row in results.rows})[:MOST_DATASETS]
    shown = [name for name in MEASURES if any(row[name] for row in results.rows)]
    shown = [name for name in shown if name != "length_samples"]

    def varies(name: str, column: str) -> bool:
        """With one speed or one data set, a plot would only repeat the summary."""
        return len({row[column] for row in results.rows if row[name] is not None}) > 1

    yield from (_by_speed(results, name, speeds) for name in shown if varies(name, "speed"))
    yield from (_by_dataset(results, name, datasets) for name in shown if varies(name, "dataset"))
    if results.sweep:
        yield _sweep(results)


def _by_speed(results: Results, name: str, speeds: list[float]) -> Plot:
    axis = _axis(MEASURES[name].unit)
    for index, model in enumerate(results.models):
        means = [results.mean(model, name, speed=speed).mean for speed in speeds]
        axis.plot(speeds, means, **_style(index, model))
    _logarithmic(axis, "speed", speeds[:: math.ceil(len(speeds) / 7)])
    return Plot("speed", f"{name}-by-speed", MEASURES[name].title, _finished(axis))


def _by_dataset(results: Results, name: str, datasets: list[str]) -> Plot:
    axis = _axis(MEASURES[name].unit)
    count = len(results.models)
    for index, model in enumerate(results.models):
        found = [results.mean(model, name, dataset=dataset) for dataset in datasets]
        margins = [e.margin if math.isfinite(e.margin) else 0 for e in found]
        places = np.arange(len(datasets)) + 0.6 * (index - (count - 1) / 2) / count
        axis.errorbar(
            places, [e.mean for e in found], margins, linestyle="", **_style(index, model)
        )
    turn = {"rotation": 40, "ha": "right"} if len(datasets) > 3 else {}
    axis.set_xticks(range(len(datasets)), [_short(d) for d in datasets], parse_math=False, **turn)
    axis.set_xlim(-0.5, len(datasets) - 0.5)
    return Plot("dataset", f"{name}-by-dataset", MEASURES[name].title, _finished(axis))


def _sweep(results: Results) -> Plot:
    axis = _axis("cents")
    tones = sorted({row["hertz"] for row in results.sweep})
    for index, model in enumerate(results.models):
        if rows := [row for row in results.sweep if row["model"] == model]:
            means = [
                np.mean([row["cents"] for row in rows if row["hertz"] == tone]) for tone in tones
            ]
            axis.plot(tones, means, **_style(index, model))
    _logarithmic(axis, "frequency of a pure tone, Hz", tones[::4])
    axis.set_yscale("symlog", linthresh=1)
    axis.yaxis.set_major_formatter(ScalarFormatter())
    axis.update_datalim([(tones[0], 10)])
    return Plot("sweep", "pitch-by-frequency", "Pitch error by frequency", _finished(axis))


def _axis(unit: str) -> Any:
    axis = Figure((4.4, 3.2), layout="constrained").subplots()
    axis.set_ylabel(unit)
    axis.grid(alpha=0.25)
    axis.spines[["top", "right"]].set_visible(False)
    return axis


def _logarithmic(axis: Any, label: str, ticks: list[float]) -> None:
    axis.set(xscale="log", xlabel=label)
    axis.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.xaxis.set_minor_formatter(NullFormatter())


def _style(index: int, model: str) -> dict[str, Any]:
    marker = MARKERS[index % len(MARKERS)]
    colour = COLOURS[index % len(COLOURS)]
    # The space keeps matplotlib from hiding a name that starts with an underscore.
    return {"color": colour, "marker": marker, "markersize": 4, "label": f" {_short(model)}"}


def _short(name: str) -> str:
    return name if len(name) <= LABEL_LENGTH else f"…{name[1 - LABEL_LENGTH :]}"


def _finished(axis: Any) -> bytes:
    # From zero, with room around every point. A rating may also rise, and so lie below zero.
    axis.update_datalim([(0, 0)], updatex=False)
    axis.margins(y=0.07)
    longest = max(map(len, axis.get_legend_handles_labels()[1]))
    legend = axis.figure.legend(
        loc="outside lower center", ncols=3 if longest < 16 else 2, fontsize=8, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return png(axis.figure, 160)
