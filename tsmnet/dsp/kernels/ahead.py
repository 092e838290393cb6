"""Compiles the loops of a stretch in several processes at once, before their first use.

numba compiles one loop at a time in a process, and only when a call shows it the types. So those
are listed in `signatures.txt`, slowest first. A loop that the list lacks is compiled when called.
"""

import gc
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from numba import from_dtype, types

SIGNATURES = Path(__file__).with_name("signatures.txt")
MOST_PROCESSES = 6  # each takes 300 MB, and more would only wait for the slowest loop
BLAS = "scipy.linalg.cython_blas"
WAIT_SECONDS = 60  # for a helper, after this process has found nothing left to do


def listed() -> dict[str, str]:
    """The types of each loop's arguments, by `module:function`."""
    lines = (line.partition(" ") for line in SIGNATURES.read_text().splitlines())
    return {name: arguments for name, _, arguments in lines}


def is_needed() -> bool:
    """Whether there is a cache on disk, and it lacks listed loops."""
    for name in listed():
        loop = _named(name)
        if not (folder := loop.stats.cache_path):
            return False
        if not any(Path(folder).glob(f"*.{loop.py_func.__qualname__}-*.nbi")):
            return True
    return False


def start_without_scipy() -> None:
    """For a process of our own. numba would spend 0.1 s and 30 MB to see if SciPy has BLAS.

    It looks when it loads its first loop, and only its `np.convolve` is the faster for that.
    """
    modules: dict[str, Any] = sys.modules
    modules.setdefault(BLAS, None)
    try:
        _compile(*listed().popitem())  # the quickest
    finally:
        if modules[BLAS] is None:
            del modules[BLAS]


@contextmanager
def compiling(processes: int) -> Iterator[Callable[[Callable[[float], None]], None]]:
    """Helpers start at once. The function that it yields joins in, and returns when all is done.

    That function takes another, which is told the share of the loops that have been begun.
    """
    with ExitStack() as stack:
        claims = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tsmnet-")))
        helpers = []
        for _ in range(min(processes, MOST_PROCESSES) - 1):
            with suppress(OSError):  # this process can do it all
                helpers.append(stack.enter_context(_helper(claims)))

        def finish(report: Callable[[float], None]) -> None:
            _compile_unclaimed(claims, report)
            for helper in helpers:
                with suppress(subprocess.TimeoutExpired):
                    helper.wait(WAIT_SECONDS)

        yield finish


@contextmanager
def _helper(claims: Path) -> Iterator["subprocess.Popen[bytes]"]:
    """What it fails at is compiled again when called, and any error is shown then."""
    # It looks for modules just where this process does, and not in the working folder as well.
    words = [sys.executable, "-P", "-m", __name__, str(claims)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    nothing = subprocess.DEVNULL
    with subprocess.Popen(
        words, stdin=nothing, stdout=nothing, stderr=nothing, env=environment
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def _compile_unclaimed(claims: Path, report: Callable[[float], None]) -> None:
    gc.disable()  # numba makes so many objects that it would take a tenth of the time
    try:
        start_without_scipy()
        loops = listed()
        for number, (name, arguments) in enumerate(loops.items()):
            try:
                (claims / str(number)).mkdir()
            except FileExistsError:
                continue
            report(number / len(loops))
            _compile(name, arguments)
    finally:
        gc.enable()


def _compile(name: str, arguments: str) -> None:
    _named(name).compile(tuple(map(_type, _split(arguments))))


def _named(name: str) -> Any:
    module, _, member = name.partition(":")
    return getattr(import_module(f"tsmnet.{module}"), member)


def _type(text: str) -> Any:
    """`float32`, `module:RECORD`, either with `/2` for an array, or `module:Tuple(one other)`."""
    if text.endswith(")"):
        name, _, inner = text[:-1].partition("(")
        return types.BaseTuple.from_types([*map(_type, _split(inner))], _named(name))
    kind, _, axes = text.partition("/")
    item = from_dtype(_named(kind)) if ":" in kind else getattr(types, kind)
    return types.Array(item, int(axes), "C") if axes else item


def _split(text: str) -> Iterator[str]:
    """At the spaces that lie outside brackets."""
    part = ""
    for word in text.split():
        part = f"{part} {word}".lstrip()
        if part.count("(") == part.count(")"):
            yield part
            part = ""


if __name__ == "__main__":
    _compile_unclaimed(Path(sys.argv[1]), lambda _: None)
