"""`tsmnet doctor`"""

from typing import Annotated

from typer import Option

from jobs.command import Overrides, run_job
from jobs.train import RECIPES
from pipelines.environment import Device
from tsmnet.errors import UsageError


def doctor(
    out: Annotated[
        str | None, Option(metavar="PATH", help="Also try writing here, local or s3://.")
    ] = None,
    recipe: Annotated[
        str | None, Option(help="Also time its steps, and estimate the whole run.")
    ] = None,
    overrides: Overrides = None,
    workers: Annotated[
        int | None, Option(min=1, show_default="as train would", help="Workers for the recipe.")
    ] = None,
    device: Annotated[
        Device | None,
        Option(show_default="the recipe's, or auto", help="gpu asks the cluster for GPU nodes."),
    ] = None,
    start_timeout: Annotated[
        float, Option(min=0, metavar="SECONDS", help="Wait this long for nodes.")
    ] = 600,
) -> None:
    """Check the cluster, GPUs, MLflow and storage. It leaves nothing behind."""
    from pipelines.storage import storage_path
    from pipelines.train.recipe.reading import load_recipe
    from pipelines.train.recipe.schema import Runtime

    if overrides and not recipe:
        raise UsageError("--set changes a recipe; name one with --recipe")
    place = None if out is None else storage_path(out)
    settings = load_recipe(recipe, overrides or (), RECIPES, place) if recipe else None
    runtime = settings.runtime if settings else Runtime()
    changes = {"device": device or runtime.device, "start_timeout": start_timeout}

    from pipelines.doctor.run import Request, examine

    examine(Request(runtime.model_copy(update=changes), settings, workers, place))


if __name__ == "__main__":
    run_job(doctor)
