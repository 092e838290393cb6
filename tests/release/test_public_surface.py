"""What programs may rely on. A line may be added to the fixture; none may change or go."""

import inspect
import subprocess
import sys
import typing
from importlib import metadata
from pathlib import Path

import pytest
import typer

import tsmnet
from jobs.cli import app
from jobs.train import RECIPES
from pipelines.train.recipe_file import flatten, load_recipe
from tests.support.audio import FIXTURES
from tsmnet.models.loading import built_in_models


def library():
    for name in tsmnet.__all__:
        yield f"tsmnet.{name}"
        for attribute, member in vars(getattr(tsmnet, name)).items():
            if inspect.isfunction(member) and (attribute[0] != "_" or attribute.endswith("__")):
                for index, parameter in enumerate(inspect.signature(member).parameters.values()):
                    default = (
                        "" if parameter.default is parameter.empty else f"={parameter.default}"
                    )
                    yield f"tsmnet.{name}.{attribute} {index} {parameter.name}{default}"


def commands(command, path):
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{path} {name}")
    positions = iter(range(9))
    for parameter in command.params:
        is_argument = parameter.param_type_name == "argument"
        shown = f"{path} {f'<{next(positions)}>' if is_argument else parameter.opts[0]}"
        yield f"{shown} {'required' if parameter.required else parameter.default}"
        hint = typing.get_type_hints(inspect.unwrap(command.callback))[parameter.name]
        for kind in (hint, *typing.get_args(hint)):
            if typing.get_origin(kind) is typing.Literal:
                yield from (f"{shown} may be {choice}" for choice in typing.get_args(kind))


def surface():
    yield from library()
    yield from commands(typer.main.get_command(app), "tsmnet")
    yield from (f"model {name}" for name in built_in_models())
    yield from (f"recipe {file.stem}" for file in Path(RECIPES).glob("*.yaml"))
    for name in ("paper", "hybrid"):
        keys = flatten(load_recipe(name, [], RECIPES).model_dump(mode="json"))
        yield from (f"recipe {name} has {key}" for key in keys)


def test_the_public_surface_is_the_frozen_one():
    assert set(surface()) == set((FIXTURES / "public-surface.txt").read_text().splitlines())


@pytest.mark.parametrize(
    "job", ["prepare", "train", "stretch", "evaluate", "mos", "demo", "models"]
)
def test_each_job_is_also_a_module(job):
    output = subprocess.check_output([sys.executable, "-m", f"jobs.{job}", "--help"], text=True)
    assert output.startswith(f"Usage: python -m jobs.{job} ")


def test_the_version_is_shown(tsmnet):
    assert tsmnet("--version").out == f"tsmnet {metadata.version('tsmnet')}\n"
