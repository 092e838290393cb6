"""Which install the tests run in. `make compat` runs some of them in the light one."""

import os
import sys
from importlib.util import find_spec

import pytest

_command = find_spec("tsmnet._command")
IS_LIGHT = _command is not None
IS_WINDOWS = sys.platform == "win32"

needs_full_install = pytest.mark.skipif(IS_LIGHT, reason="needs the full install")
not_on_windows = pytest.mark.skipif(IS_WINDOWS, reason="needs what only POSIX has")


def expose_the_light_commands_packages():
    """To this process and its children, as the light install's own command does."""
    (folder,) = _command.submodule_search_locations
    sys.path.insert(0, folder)
    os.environ["PYTHONPATH"] = folder


def make_huge(opened):
    """Too large to read, and taking no room. Windows would really fill it, so there it is less."""
    opened.truncate(1 << (26 if IS_WINDOWS else 36))


def as_tensor(array):
    return pytest.importorskip("torch").from_numpy(array)
