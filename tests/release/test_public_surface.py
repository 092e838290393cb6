"""Today's documented names. A change to them is deliberate: it changes the fixture too.

A line that goes needs its upgrade step in the changelog. Run this module to write the fixture.
"""

import dataclasses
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
from pipelines.train.recipe.reading import flatten, load_recipe
from tests.support.audio import FIXTURES
from tsmnet.models.loading import built_in_models

RECORD = FIXTURES / "public-surface.txt"


def parameters(function, path):
    for index, parameter in enumerate(inspect.signature(function).parameters.values()):
        default = "" if parameter.default is parameter.empty else f"={parameter.default}"
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else index
        yield f"{path} {place} {parameter.name}{default}"


def library():
    for name in tsmnet.__all__:
        public, path = getattr(tsmnet, name), f"tsmnet.{name}"
        yield path
        if inspect.isfunction(public):
            yield from parameters(public, path)
        elif dataclasses.is_dataclass(public):
            fields = (field.name for field in dataclasses.fields(public))
            yield from (f"{path} has {field}" for field in fields if field[0] != "_")
        for attribute, member in vars(public).items():
            is_public = attribute[0] != "_" or attribute in ("__init__", "__call__")
            if is_public and inspect.isroutine(member) and name != "StretchedFile":
                yield from parameters(getattr(public, attribute), f"{path}.{attribute}")
            elif name == "LiveStretcher" and is_public:
                yield f"{path} has {attribute}"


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
    for key, value in flatten(load_recipe("hybrid", [], RECIPES).model_dump(mode="json")).items():
        if key.startswith("model.refiners"):
            changed = load_recipe("hybrid", [f"{key}={value}"], RECIPES).model_dump(mode="json")
            assert flatten(changed)[key] == value
            yield f"recipe hybrid has {key}"


def test_the_public_surface_is_the_recorded_one():
    assert set(surface()) == set(RECORD.read_text().splitlines())


@pytest.mark.parametrize(
    "job", ["prepare", "train", "status", "doctor", "stretch", "evaluate", "mos", "demo", "models"]
)
def test_each_job_is_also_a_module(job):
    output = subprocess.check_output([sys.executable, "-m", f"jobs.{job}", "--help"], text=True)
    assert output.startswith(f"Usage: python -m jobs.{job} ")


def test_every_public_name_and_method_has_a_docstring():
    for public in (getattr(tsmnet, name) for name in tsmnet.__all__):
        members = (one for name, one in vars(public).items() if name[0] != "_")
        for one in (public, *(m for m in members if callable(m) or isinstance(m, property))):
            assert one.__doc__, one
    for function in (tsmnet.stretch_file, tsmnet.Stretcher.__call__):
        for name in inspect.signature(function).parameters.keys() - {"self"}:
            assert f" {name}: " in function.__doc__


def test_the_version_is_shown(tsmnet):
    assert tsmnet("--version").out == f"tsmnet {metadata.version('tsmnet')}\n"


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(set(surface()))))
