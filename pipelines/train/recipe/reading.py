"""Reads a recipe from YAML and `--set`."""

import copy
import difflib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from pipelines.storage import StoragePath, storage_path
from pipelines.storage.run_files import read_run
from pipelines.storage.run_migrations import built_in_recipes
from pipelines.train.recipe.schema import RECIPE_TYPES, Recipe
from tsmnet.errors import UsageError, describe_invalid
from tsmnet.text.documents import MOST_LEVELS, parse_yaml
from tsmnet.text.encodings import decode_text

SWITCHES = re.compile(
    r"runtime\.(compile|cudnn_benchmark|tf32|pin_memory)|model\.live|stages\.\d+\.adversarial"
)


class _StrictLoader(yaml.SafeLoader):
    """PyYAML would let the second of two equal keys win silently."""

    def construct_mapping(
        self,
        node: yaml.MappingNode,
        deep: bool = False,  # noqa: FBT001, FBT002
    ) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                problem = f"the key {key.value!r} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def load_recipe(
    name: str, overrides: Sequence[str], built_in: Path, run: StoragePath | None = None
) -> Recipe:
    """`name` is a file, or the stem of one in the `built_in` folder. `run` may be one to resume."""
    files = {path.stem: path for path in sorted(built_in.glob("*.yaml"))}
    document = _read(name, files | built_in_recipes((run and read_run(run)) or {}), ())
    for override in overrides:
        _apply(document, override)
    return parse_recipe(document, f"recipe {name}")


def given_keys(name: str, overrides: Sequence[str], built_in: Path) -> list[str]:
    """Those that the user has set, in files of their own or with `--set`. The recipe has loaded."""
    keys = [*flatten(_read(name, {path.stem: {} for path in built_in.glob("*.yaml")}, ()))]
    for key, _, text in (override.partition("=") for override in overrides):
        keys += flatten(parse_yaml(text, yaml.SafeLoader), f"{key.strip()}.")
    return [*dict.fromkeys(keys)]


def parse_recipe(document: Mapping[str, Any], origin: str) -> Recipe:
    model = document.get("model")
    architecture = (
        model.get("architecture", "neuralgram") if isinstance(model, dict) else "neuralgram"
    )
    if not isinstance(architecture, str) or architecture not in RECIPE_TYPES:
        raise UsageError(f"{origin}: model.architecture must be one of {', '.join(RECIPE_TYPES)}")
    for key, value in flatten(document).items():
        if isinstance(value, bool) and not SWITCHES.fullmatch(key):
            raise UsageError(f"{origin}: {key}: {value} is not a value for this key")
    kind = RECIPE_TYPES[architecture]
    try:
        return kind.model_validate(document)
    except ValidationError as error:
        raise UsageError(f"{origin}: {describe_invalid(error)}{_hint(kind, error)}") from None


def flatten(value: Any, prefix: str = "") -> dict[str, Any]:
    """By dotted keys, as `--set` takes them."""
    if isinstance(value, list) and value and isinstance(value[0], dict):
        value = dict(enumerate(value))
    if not isinstance(value, Mapping):
        return {prefix[:-1]: value}
    return {k: v for key in value for k, v in flatten(value[key], f"{prefix}{key}.").items()}


def _read(
    name: str, built_in: Mapping[str, Path | dict[str, Any]], children: tuple[str, ...]
) -> dict[str, Any]:
    if isinstance(found := built_in.get(name, name), dict):
        return copy.deepcopy(found)
    names, file = sorted(built_in), storage_path(found)
    if file.url in children:
        raise UsageError(f"recipe {name} is its own base")
    if not file.stat():
        origin = f", the base of {children[-1]}" if children else ""
        raise UsageError(f"recipe {name}{origin}: no such file, and not one of {', '.join(names)}")
    text = decode_text(file.read(), name).replace("\N{NO-BREAK SPACE}", " ")  # from web pages
    try:
        document = parse_yaml(text, _StrictLoader)
    except UsageError as error:
        raise UsageError(f"recipe {name}: {error}") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = str(getattr(error, "problem", error))
        problem = "indent with spaces, not tabs" if "'\\t'" in problem else problem
        raise UsageError(f"recipe {name}{line}: {problem}") from None
    if not isinstance(document, dict):
        raise UsageError(f"recipe {name}: expected lines of `key: value`")
    if (base := document.pop("base", None)) is None:
        return document
    is_complete = base in names or str(base).startswith(("/", "s3://"))
    base = str(base) if is_complete else file.sibling(str(base)).url
    return _merged(_read(base, built_in, (*children, file.url)), document)


def _merged(base: Any, changes: Any) -> Any:
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: _merged(base.get(key), value) for key, value in changes.items()}


def _apply(document: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise UsageError(f"--set {override}: write KEY=VALUE, such as stages.0.steps=1000")
    try:
        value = parse_yaml(text, yaml.SafeLoader)
    except yaml.YAMLError:
        raise UsageError(f"--set {override}: the value is not valid YAML") from None
    *path, last = key.strip().split(".", MOST_LEVELS)
    node: Any = document
    for part in path:
        node = (
            node.setdefault(part, {}) if isinstance(node, dict) else node[_index(node, part, key)]
        )
    node[last if isinstance(node, dict) else _index(node, last, key)] = value


def _index(items: Any, part: str, key: str) -> int:
    for index, item in enumerate(items if isinstance(items, list) else ()):
        if part == str(index) or (isinstance(item, dict) and item.get("name") == part):
            return index
    raise UsageError(f"--set {key}: there is no {part!r} at that place in the recipe")


def _hint(kind: type[Recipe], error: ValidationError) -> str:
    schema = kind.model_json_schema()
    known = {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}
    for problem in error.errors():
        typed = str(problem["loc"][-1]) if problem["type"] == "extra_forbidden" else ""
        for close in difflib.get_close_matches(typed.lower(), known - {typed}, 1):
            return f" (did you mean {close}?)"
    return ""
