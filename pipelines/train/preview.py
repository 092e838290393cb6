"""`--dry-run`: the stages, data and settings that a run would have."""

from collections.abc import Mapping

from pipelines.console import duration, say, table
from pipelines.data.corpus import Corpus
from pipelines.storage import StoragePath
from pipelines.train.recipe.reading import flatten
from pipelines.train.recipe.schema import Recipe, Stage


def show_recipe(recipe: Recipe, data: Mapping[str, StoragePath]) -> None:
    """Each key is spelt as `--set` takes it."""
    rows = [
        [f"stages.{at}", one.name, f"{one.steps:,}", _is_adversarial(one), " ".join(one.data)]
        for at, one in enumerate(recipe.stages)
    ]
    say(*table(["", "name", "steps", "adversarial", "data"], rows))
    for name in dict.fromkeys(name for stage in recipe.stages for name in stage.data):
        if name in data:
            hours = Corpus.open(data[name]).hours
            splits = ", ".join(f"{split} {duration(3600 * one)}" for split, one in hours.items())
            say(f"data {name}: {data[name]} ({splits})")
        else:
            say(f"data {name}: needs --data {name}=DEST")
    settings = flatten(recipe.model_dump(mode="json", exclude={"stages"}))
    say("", *(f"{key}={'null' if value is None else value}" for key, value in settings.items()))


def _is_adversarial(stage: Stage) -> str:
    return "yes" if getattr(stage, "adversarial", True) else "no"  # the paper's stages all are
