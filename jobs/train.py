"""`tsmnet train`"""

import re
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from jobs.command import Overrides, run_job
from jobs.results import Json, Result, Tags, from_status, reporting
from tsmnet.errors import UsageError

if TYPE_CHECKING:
    from pipelines.storage import StoragePath
    from pipelines.train.sweep.grid import Trial

RECIPES = Path(__file__).with_name("recipes")
NAMES = ", ".join(sorted(path.stem for path in RECIPES.glob("*.yaml")))


def train(
    recipe: Annotated[str, Argument(help=f"A YAML file, or one of {NAMES}.")],
    out: Annotated[
        str | None, Option(metavar="RUN", help="The run's folder, local or s3://.")
    ] = None,
    data: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=DEST",
            help="A prepared corpus that a stage names. A lone one needs no NAME.",
        ),
    ] = None,
    workers: Annotated[
        int | None, Option(min=1, show_default="one for each GPU, or 1", help="Workers to use.")
    ] = None,
    overrides: Overrides = None,
    refresh_data: Annotated[
        bool, Option("--refresh-data", help="Go on with the corpora as they are now.")
    ] = False,
    as_json: Json = False,
    tags: Tags = None,
    sweeps: Annotated[
        list[str] | None,
        Option("--sweep", metavar="KEY=A,B", help="Make a run in RUN for each combination."),
    ] = None,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Show the stages, data and settings, and start nothing.")
    ] = False,
) -> Result:
    """Train a model and register it in MLflow. The same command resumes a run."""
    from pipelines.storage import output_path
    from pipelines.train.sweep.grid import combinations

    with reporting(as_json, tags) as result:
        if out is None and not dry_run:
            raise UsageError("name the run's folder with --out RUN")
        folder = output_path(out) if out is not None else None
        grid = combinations(sweeps) if sweeps else {"": {}}
        trials = _trials(recipe, overrides or [], grid, data or [], folder)
        if dry_run:
            result |= {"state": "planned", **_preview(trials)}
        elif out is not None:
            _run(result, trials, out, workers, refresh_data)
    return result


def _trials(
    recipe: str,
    overrides: list[str],
    grid: dict[str, dict[str, str]],
    data: list[str],
    out: "StoragePath | None",
) -> "list[Trial]":
    """Checked, all of them before any starts. A lone run is the one without a name."""
    from pipelines.console import note
    from pipelines.storage import storage_path
    from pipelines.train.driver.start import checked_start, with_starting_model
    from pipelines.train.recipe.checks import idle_settings
    from pipelines.train.recipe.reading import given_keys, load_recipe
    from pipelines.train.sweep.grid import Trial, check_folder

    trials, idle = [], Counter[tuple[str, str]]()
    if out:
        check_folder(out, is_sweep="" not in grid)
    for name, swept in grid.items():
        settings = [*overrides, *(f"{key}={value}" for key, value in swept.items())]
        folder = out / name if out and name else out
        asked = load_recipe(recipe, settings, RECIPES, folder)
        final, first = checked_start(asked, folder) if folder else with_starting_model(asked)
        idle.update(idle_settings(given_keys(recipe, settings, RECIPES), asked, final).items())
        needed = [name for stage in final.stages for name in stage.data]
        corpora = {key: storage_path(place) for key, place in _named(data, needed).items()}
        corpora = {k: v for k, v in corpora.items() if k in needed or not swept}
        trials.append(Trial(name, swept, final, first, corpora))
    for (key, why), runs in idle.items():
        is_swept = any(f"{key}.".startswith(f"{swept}.") for swept in trials[0].swept)
        if is_swept and (runs == len(grid) or len(trials[0].swept) == 1):
            raise UsageError(f"--sweep {key} has no effect: {why}")
        some = f" in {runs} of the {len(grid)} runs" * (runs < len(grid))
        note(f"warning: {key} has no effect{some}: {why}")
    return trials


def _preview(trials: "list[Trial]") -> Result:
    from pipelines.console import count, say
    from pipelines.train.driver.display import show_recipe

    first = trials[0]
    show_recipe(first.recipe, first.data)
    names = [trial.name for trial in trials if trial.name]
    if names:
        say("", f"That is the first of {count(len(names), 'run')}:", *(f"  {one}" for one in names))
    return {"recipe": first.recipe.model_dump(mode="json"), "runs": names}


def _run(
    result: Result, trials: "list[Trial]", out: str, workers: int | None, refresh_data: bool
) -> None:
    from pipelines.console import say
    from pipelines.status.display import describe_ranking
    from pipelines.storage import output_path
    from pipelines.train import run
    from pipelines.train.sweep.run import sweep

    folder, first = output_path(out), trials[0]
    try:
        with from_status(result, out):
            if first.name:
                sweep(trials, folder, workers or 1, refresh_data=refresh_data)
                return
            summary = run.train(
                first.recipe,
                first.data,
                folder,
                workers,
                first.starting_model,
                refresh_data=refresh_data,
            )
    finally:
        if result.get("kind") == "sweep":
            say(*describe_ranking(result))
    say(f"Trained {first.recipe.name} for {summary.steps:,} steps")
    say(f"  model       {summary.model}")
    if summary.best:
        say(f"  best        {summary.best} (by validation)")
    if summary.verdict:
        say(f"  result      {summary.verdict}")
    say(f"  registered  {summary.version}")
    say(f"  MLflow      {summary.run}")


def _named(data: list[str], needed: list[str]) -> dict[str, str]:
    if len(data) == 1 and data[0] and not re.match(r"[\w.-]*=", data[0]):
        return dict.fromkeys(needed, data[0])
    corpora = {}
    for pair in data:
        name, _, location = pair.partition("=")
        if not name or not location or name in corpora:
            raise UsageError(f"--data {pair}: write NAME=DEST, once for each name")
        corpora[name] = location
    return corpora


if __name__ == "__main__":
    run_job(train)
