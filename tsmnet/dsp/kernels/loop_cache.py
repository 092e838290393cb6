"""Ties numba's cached loops to all the code that is compiled into them.

numba looks only at a loop's own file, and misses a change to a helper or a constant in another.
It names a cache entry after the function's qualified name, so that name gets a digest of them all.
"""

import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[2]
# Parsing the files would slow every start. A test checks this pattern against Python's parser.
IMPORT = re.compile(rb"^from tsmnet([\w.]*) import (\([^)]*|.*)", re.MULTILINE)
ENTRIES = "*.nb[ic]"


@cache
def source_digest(module: Path) -> str:
    digest = hashlib.blake2b(digest_size=6)
    for file in sorted(with_its_imports(module)):
        digest.update(hashlib.blake2b(_source(file)).digest())
    return digest.hexdigest()


def with_its_imports(module: Path) -> set[Path]:
    """This file, and those of the package that it imports at any depth."""
    found, waiting = set[Path](), [module]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            waiting += _imports(file)
    return found


@cache
def clear_stale_entries(module: Path, cache_folder: Path) -> None:
    """After a change to `module`: the entries of its folder, and all that lie in the package."""
    if any(cache_folder.glob(f"{module.stem}.*.{source_digest(module)}-{ENTRIES}")):
        return
    _clear(cache_folder.glob(ENTRIES), module.parent)
    for folder in PACKAGE.rglob("__pycache__"):  # pip leaves them, also of modules that are gone
        _clear(folder.glob(ENTRIES), folder.parent)


def _clear(entries: Iterable[Path], sources: Path) -> None:
    for entry in entries:
        module = sources / f"{entry.name.partition('.')[0]}.py"
        if f".{source_digest(module)}-" not in entry.name:
            with suppress(OSError):  # another process was first, or the folder is read-only
                entry.unlink()


@cache
def _imports(module: Path) -> list[Path]:
    files = []
    for dotted, names in IMPORT.findall(_source(module)):
        place = PACKAGE.joinpath(*dotted.decode().split("."))
        if place.is_dir():
            files += [place / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            files.append(place.with_suffix(".py"))
    return files


@cache
def _source(module: Path) -> bytes:
    """Empty if there is none, as in a frozen program, which numba stamps as a whole."""
    try:
        return module.read_bytes()
    except OSError:
        return b""
