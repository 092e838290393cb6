"""Which changes of a recipe forbid resuming its run."""

import re

from pipelines.train.recipe.reading import flatten
from pipelines.train.recipe.schema import Recipe

# What can change in mid-run without making the steps already taken wrong.
HARMLESS = re.compile(
    r"name|(guard|recovery|checkpoints|runtime)\..*|validation\.(clips|speeds|samples_every)"
    r"|loss\.nr_every|stages\.\d+\.steps"
)


def harmful_changes(old: Recipe, new: Recipe, stage: int, *, has_stepped: bool = True) -> list[str]:
    """The differences that forbid continuing a run that is in `stage`. Later stages are free.

    So is the size of a batch until the stage has stepped, in case it did not fit in memory.
    """
    before, after = (
        flatten(r.model_copy(update={"stages": r.stages[: stage + 1]}).model_dump(mode="json"))
        for r in (old, new)
    )
    if not has_stepped:
        before["batch.size"] = after["batch.size"]
    finished = {f"stages.{index}.steps" for index in range(stage)}
    return [
        f"{key}: {before.get(key)} -> {after.get(key)}"
        for key in before | after
        if before.get(key) != after.get(key) and (key in finished or not HARMLESS.fullmatch(key))
    ]
