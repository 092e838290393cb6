import ast

import pytest

from tsmnet.dsp.kernels.loop_cache import ENGINE, PACKAGE

WITH_LOOPS = sorted(file for file in PACKAGE.rglob("*.py") if b"\n@compiled" in file.read_bytes())


def imported_by(file):
    """By Python's own parser. What a function imports cannot be a global of a loop."""
    names = []
    for node in ast.parse(file.read_bytes()).body:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    files = (PACKAGE.parent.joinpath(*name.split(".")).with_suffix(".py") for name in names)
    return {file for file in files if file.is_file() and file.is_relative_to(PACKAGE)}


@pytest.mark.parametrize("module", WITH_LOOPS, ids=lambda module: module.stem)
def test_the_digest_covers_every_file_that_a_loop_can_reach(module):
    reached, waiting = set(), {module}
    while waiting:
        reached.add(file := waiting.pop())
        waiting |= imported_by(file) - reached
    names = {file.relative_to(PACKAGE).as_posix() for file in reached}
    types_alone = {"arrays.py", "errors.py", "models/base.py"}
    assert {name for name in names if not name.startswith(ENGINE)} <= types_alone
