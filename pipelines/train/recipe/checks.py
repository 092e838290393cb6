"""Which settings of a recipe do nothing, and which changes forbid resuming its run."""

import re
from collections.abc import Iterable, Iterator

from pipelines.train.recipe.reading import flatten
from pipelines.train.recipe.schema import HybridRecipe, Recipe

# What can change in mid-run without making the steps already taken wrong.
HARMLESS = re.compile(
    r"name|(guard|recovery|checkpoints|runtime)\..*|validation\.(clips|speeds|samples_every)"
    r"|loss\.nr_every|stages\.\d+\.steps"
)


def idle_settings(keys: Iterable[str], asked: Recipe, recipe: Recipe) -> dict[str, str]:
    """Each of these keys that has no effect, with why. `recipe` has the starting model's shape."""
    rules = [*_of_any(asked, recipe)]
    rules += _of_a_hybrid(recipe) if isinstance(recipe, HybridRecipe) else ()
    return {key: why for key in keys for pattern, why in rules if re.fullmatch(pattern, key)}


def _of_any(asked: Recipe, recipe: Recipe) -> Iterator[tuple[str, str]]:
    wanted, got = (flatten(one.model.model_dump(mode="json"), "model.") for one in (asked, recipe))
    for key in (key for key in wanted if wanted[key] != got.get(key)):
        has = f", which has {got[key]}" if key in got else ""
        yield (
            rf"{re.escape(key)}(\.\d+)?",
            f"the shape is that of start_from, {recipe.start_from}{has};"
            " `--set start_from=null` trains from scratch",
        )
    if recipe.runtime.device == "cpu":
        yield r"runtime\.(cudnn_benchmark|tf32|pin_memory)", "runtime.device is cpu"
    if not recipe.recovery.max_tries:
        yield r"recovery\.rate_factor", "recovery.max_tries is 0"
    longest = max(map(recipe.checkpoint_interval, range(len(recipe.stages))))
    if longest < recipe.checkpoints.every:
        yield r"checkpoints\.every", f"these stages are validated at least every {longest} steps"


def _of_a_hybrid(recipe: HybridRecipe) -> Iterator[tuple[str, str]]:
    yield r"batch\.(min|max)_gain", "a hybrid's examples are all brought to one level"
    yield (
        r"guard\.(evidence_ratio|slide_.*|least_gain|regression_ratio|nr_floor)",
        "it is for the paper's network",
    )
    adversarial = [stage.steps for stage in recipe.stages if stage.adversarial]
    if len(adversarial) == len(recipe.stages):
        yield r"optimiser\.learning_rate", "every stage is adversarial; set adversary.learning_rate"
    if not adversarial:
        yield r"adversary\..*|guard\.(dominance_.*|loss_ceiling|memory)", "no stage is adversarial"
    elif recipe.adversary.head_start > (most := max(adversarial) // 3):
        yield r"adversary\.head_start", f"it is at most a third of the stage, or {most} steps"
    if not recipe.examples.scored:
        yield r"examples\.sound_font", "examples.scored is 0"
    elif recipe.examples.scored == 1:
        yield r"examples\.restored", "examples.scored is 1, so no real audio is used"
    if not recipe.examples.scenes:
        yield (
            r"loss\.(scene_distance|harmonics|purity|attacks|waveform|pre_echo)",
            "it applies to scenes, and examples.scenes is 0",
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
