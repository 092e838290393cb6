import pytest

from jobs.train import RECIPES
from pipelines.train.recipe.checks import harmful_changes
from pipelines.train.recipe.reading import flatten, load_recipe
from tsmnet.errors import UsageError


@pytest.mark.parametrize(
    ("name", "hop", "data"),
    [
        ("paper", 1024, ["musicnet", "fma"]),
        ("paper-512x", 512, ["musicnet", "fma"]),
        ("paper-256x", 256, ["musicnet", "fma"]),
        ("speech", 1024, ["vctk"]),
    ],
)
def test_built_in_recipes_are_the_papers(name, hop, data):
    recipe = load_recipe(name, [], RECIPES)
    assert (recipe.model.hop, [stage.data[0] for stage in recipe.stages]) == (hop, data)
    assert (recipe.batch.size, recipe.batch.samples, recipe.batch.min_gain) == (16, 8192, 0.3)
    assert (recipe.optimiser.learning_rate, recipe.optimiser.betas) == (1e-4, (0.5, 0.9))
    assert (recipe.loss.feature_matching, recipe.loss.mel, recipe.loss.stretch) == (10, 0, 0)


@pytest.mark.parametrize(
    ("text", "override", "message"),
    [
        ("guard: {patiense: 3}", "seed=1", r"guard.patiense: unknown key \(did you mean patience"),
        ("", "batch.size=many", "batch.size: Input should be a valid integer"),
        ("", "batch.size=yes", "batch.size"),
        ("", "batch.samples=5000", "multiple of 1024"),
        ("", "stages.7.steps=1", "there is no '7'"),
        ("", "seed", "write KEY=VALUE"),
        ("", "model.architecture=other", "model.architecture must be"),
        ("guard:\n\tpatience: 3", "seed=1", "line 3: indent with spaces"),
        ("name:\N{NO-BREAK SPACE}café", "seed=1", "name: a name has only ASCII letters"),
        ("seed: 1\nseed: 2", "name=x", "line 3: the key 'seed' is given twice"),
        ("seed: !!python/object/apply:os.getpid []", "name=x", "line 2"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, override, message):
    (tmp_path / "mine.yaml").write_text(f"base: tiny\n{text}")
    with pytest.raises(UsageError, match=message):
        load_recipe(str(tmp_path / "mine.yaml"), [override], RECIPES)


def test_a_windows_file_and_stage_names_work(tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "base: tiny\r\noptimiser:\r\n  learning_rate: 3e-4", "utf-16"
    )
    recipe = load_recipe(str(tmp_path / "mine.yaml"), ["stages.finetune.steps=7"], RECIPES)
    assert (recipe.optimiser.learning_rate, recipe.stages[1].steps, recipe.model.width) == (
        3e-4,
        7,
        4,
    )


@pytest.mark.parametrize(
    ("override", "stage", "harmful"),
    [
        ("stages.0.steps=999", 0, []),
        ("stages.1.data=other", 0, []),
        ("guard.patience=9", 1, []),
        ("stages.0.steps=999", 1, ["stages.0.steps: 150 -> 999"]),
        ("batch.size=2", 0, ["batch.size: 4 -> 2"]),
    ],
)
def test_which_changes_allow_a_resume(override, stage, harmful):
    old, new = (load_recipe("tiny", overrides, RECIPES) for overrides in ([], [override]))
    assert harmful_changes(old, new, stage) == harmful


@pytest.mark.parametrize("name", ["paper", "hybrid"])
def test_every_key_is_explained(name):
    page = (RECIPES.parents[1] / "docs/recipes.md").read_text()
    for key in flatten(load_recipe(name, [], RECIPES).model_dump(mode="json")):
        is_nested = key.startswith(("stages.", "model.gate.", "model.refiners."))
        assert f"`{key.rpartition('.')[2] if is_nested else key}`" in page
