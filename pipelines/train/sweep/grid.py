"""The combinations of a sweep, and the file that lists them."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pipelines.storage import StoragePath
from pipelines.storage.run_files import RUN_FILE
from pipelines.storage.tables import read_document
from tsmnet.errors import UsageError
from tsmnet.text.documents import parse_yaml

if TYPE_CHECKING:  # `status` on a catalog comes through here, and needs no torch
    from pipelines.tracking.model_source import PinnedModel
    from pipelines.train.recipe.schema import Recipe

SWEEP_FILE = "sweep.json"
MOST_RUNS, LONGEST_NAME = 256, 200
Swept = dict[str, str]  # by key: a value as `--set` takes it


@dataclass(frozen=True)
class Trial:
    name: str
    swept: Swept
    recipe: "Recipe"
    starting_model: "PinnedModel | None"  # for a run that has not begun
    data: Mapping[str, StoragePath]


def combinations(sweeps: Sequence[str]) -> dict[str, Swept]:
    """By the names of their folders."""
    axes = dict(map(_axis, sweeps))
    if len(axes) < len(sweeps):
        raise UsageError("--sweep: give each key once, with all its values, as seed=1,2,3")
    if (count := math.prod(map(len, axes.values()))) > MOST_RUNS:
        raise UsageError(f"--sweep: that is {count:,} runs, and the most is {MOST_RUNS}")
    every = (dict(zip(axes, one, strict=True)) for one in itertools.product(*axes.values()))
    named = {_name(swept): swept for swept in every}
    if len({name.casefold() for name in named}) < count:
        raise UsageError("--sweep: two values are the same, or differ only in case or punctuation")
    return named


def read_sweep(folder: StoragePath) -> dict[str, Any] | None:
    return read_document(folder / SWEEP_FILE)


def check_folder(folder: StoragePath, *, is_sweep: bool) -> None:
    if is_sweep and (folder / RUN_FILE).stat():
        raise UsageError(f"{folder} is a run; a sweep needs a folder of its own")
    if not is_sweep and (folder / SWEEP_FILE).stat():
        raise UsageError(f"{folder} is a sweep; repeat its --sweep, or name one of its runs")


def _axis(sweep: str) -> tuple[str, list[str]]:
    """The values are a YAML list without its brackets, so that one may be a list itself."""
    import yaml  # the light install reads this module for `status`, and has none

    key, _, text = sweep.partition("=")
    listed = f"[{text}]"
    try:
        parse_yaml(listed, yaml.SafeLoader)  # for its limits
        nodes = getattr(yaml.compose(listed, yaml.SafeLoader), "value", [])
    except yaml.YAMLError:
        nodes = []
    if not key.strip() or not nodes:
        raise UsageError(f"--sweep {sweep}: write KEY=A,B, such as seed=1,2")
    return key.strip(), [listed[node.start_mark.index : node.end_mark.index] for node in nodes]


def _name(swept: Swept) -> str:
    """Safe in a shell, a URL and any file system, and the same in whatever order keys are given."""
    parts = (f"{key}={value}" for key, value in sorted(swept.items()))
    name = ",".join(re.sub(r"[^A-Za-z0-9_.=+-]+", "_", part).rstrip("_.") for part in parts)
    if len(name) > LONGEST_NAME:
        raise UsageError(f"--sweep: a run's folder would be called {name}; sweep shorter values")
    return name
