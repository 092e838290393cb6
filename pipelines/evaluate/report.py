"""Writes the report's page and the listening test's, both of which work from disk."""

import re
from collections import defaultdict
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from pipelines.evaluate.charts import draw_plots
from pipelines.evaluate.results import Results
from pipelines.evaluate.verdicts import direction, verdicts
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from tsmnet.quality.measures import MEASURES

PLOT_NAME = re.compile(rf"({'|'.join(MEASURES)}|pitch)-by-(speed|dataset|frequency)\.png")
WORST_CASES = 3  # for each model
PAGES = Environment(
    loader=PackageLoader("pipelines.evaluate", "pages"), autoescape=True, undefined=StrictUndefined
)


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
