"""Links and letter case: what a file is called, and whether two spellings name one file.

The disk is asked, because every system can mount both those that ignore case and those that don't.
"""

import os
import sys
import tempfile
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from tsmnet.utils.atomic import PARTIAL_PREFIX

NameKey = Callable[[str], str]  # gives equal text for the names of one file


def as_named(path: str | os.PathLike[str]) -> Path:
    """Absolute, with links among its folders followed. A linked file keeps the name it was given.

    Download caches link each file to one that is named by its hash.
    """
    given = Path(path).expanduser()
    real = Path(os.path.realpath(given))
    # A link such as `latest` says less than its file's name does.
    if real.is_dir() or not given.is_symlink() or (real.suffix and not given.suffix):
        return real
    return Path(os.path.realpath(given.parent), given.name)


def name_key(folder: Path) -> NameKey:
    """For names below this folder, which need not exist yet."""
    return _folded if ignores_case(folder) else _composed


def ignores_case(folder: Path) -> bool:
    for nearest in filter(os.path.isdir, [folder, *folder.parents]):
        with suppress(OSError):
            if (answer := _ask_by_its_files(nearest)) is not None:
                return answer
            with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=nearest) as probe:
                return (nearest / Path(probe).name.upper()).exists()
    return False


def is_one_file(one: Path, other: Path) -> bool:
    """Also if it does not exist yet."""
    with suppress(OSError):
        if one.samefile(other):
            return True
    one, other = Path(os.path.realpath(one)), Path(os.path.realpath(other))
    return Subtree(one.parent).holds_at(other, one.name)


class Subtree:
    """Finds paths under a folder, by whatever link, mount or spelling they lead there."""

    def __init__(self, root: Path) -> None:
        self._root = root.resolve()
        self._places: dict[str, str | None] = {}  # of folders, so that each is looked at once

    @cached_property
    def key(self) -> NameKey:
        return name_key(self._root)

    def place(self, path: str) -> str | None:
        """The way from the root, with forward slashes. A link at its end is not followed."""
        folder, name = os.path.split(path)
        above = self.folder_place(folder)
        return None if above is None else f"{above}/{name}" if above else name

    def folder_place(self, folder: str) -> str | None:
        """Empty for the root itself, and None for one outside it."""
        if folder not in self._places:
            self._places[folder] = self._find(os.path.realpath(folder))
        return self._places[folder]

    def holds_at(self, path: Path, name: str) -> bool:
        place = self.place(str(path))
        return place is not None and self._is_same_name(place, name)

    def _find(self, real: str) -> str | None:
        if self._is_same_name(real, str(self._root)):
            return ""
        with suppress(OSError):
            # Some network drives on Windows give every file the number 0.
            if self._root.stat().st_ino and self._root.samefile(real):
                return ""
        return None if os.path.dirname(real) == real else self.place(real)

    def _is_same_name(self, one: str, other: str) -> bool:
        """The disk is asked only if the answer matters."""
        return one == other or (_folded(one) == _folded(other) and self.key(one) == self.key(other))


def _ask_by_its_files(folder: Path) -> bool | None:
    """None if no name there has a letter."""
    names = os.listdir(folder)
    for name in names:
        other = os.fsdecode(os.fsencode(name).swapcase())  # only ASCII, on which all disks agree
        if other != name and os.path.lexists(folder / name):
            return os.path.lexists(folder / other) and other not in names
    return None


def _composed(name: str) -> str:
    """To macOS, an accent is the same whether it is written with its letter or after it."""
    return unicodedata.normalize("NFC", name) if sys.platform == "darwin" else name


def _folded(name: str) -> str:
    return _composed(name).lower()
