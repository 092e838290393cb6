"""`tsmnet train`"""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jobs.command import Overrides, run_job
from jobs.results import Json, Result, Tags, from_status, reporting
from tsmnet.errors import UsageError

RECIPES = Path(__file__).with_name("recipes")
NAMES = ", ".join(sorted(path.stem for path in RECIPES.glob("*.yaml")))


def train(
    recipe: Annotated[str, Argument(help=f"A YAML file, or one of {NAMES}.")],
    out: Annotated[str, Option(metavar="RUN", help="The run's folder, local or s3://.")],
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
) -> Result:
    """Train a model and register it in MLflow. The same command resumes a run."""
    from pipelines.console import say
    from pipelines.storage import output_path, storage_path
    from pipelines.train.recipe.reading import load_recipe

    with reporting(as_json, tags) as result, from_status(result, out):
        settings = load_recipe(recipe, overrides or (), RECIPES, output_path(out))
        needed = [name for stage in settings.stages for name in stage.data]
        corpora = {name: storage_path(place) for name, place in _named(data or [], needed).items()}

        from pipelines.train import run

        summary = run.train(settings, corpora, output_path(out), workers, refresh_data=refresh_data)
        say(f"Trained {settings.name} for {summary.steps:,} steps")
        say(f"  model       {summary.model}")
        if summary.best:
            say(f"  best        {summary.best} (by validation)")
        if summary.verdict:
            say(f"  result      {summary.verdict}")
        say(f"  registered  {summary.version}")
        say(f"  MLflow      {summary.run}")
    return result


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
