"""A local path, with what the pipelines need of folders."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from stat import S_ISREG
from typing import Self

from pipelines.storage.base import BROKEN_LINK, STATE_FOLDER, StoragePath
from tsmnet.paths.base import Entry
from tsmnet.paths.local import LocalFile, entry_of
from tsmnet.paths.spelling import NameKey, Subtree, name_key

SYSTEM_FOLDERS = (
    "lost+found",
    "System Volume Information",
    "$RECYCLE.BIN",
)  # not to be listed


class LocalPath(LocalFile, StoragePath):
    def below(self, folder: StoragePath) -> str | None:
        if not isinstance(folder, LocalPath):
            return None
        tree = Subtree(folder.path)
        return tree.place(self.url) if self.stat() else tree.folder_place(self.url)

    def name_key(self) -> NameKey:
        return name_key(self.path)

    def walk(self, *, hidden: bool = False, state: bool = False) -> Iterator[Entry]:
        def is_wanted(name: str) -> bool:
            return hidden or not name.startswith(".") or (state and name == STATE_FOLDER)

        if self.is_folder():
            with self._explained("list"):
                yield from _walk(self.url, "", is_wanted, frozenset())

    def create(self, content: bytes) -> bool:
        with self._explained("write"):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with open(self.url, "xb") as file:
                    file.write(content)
            except FileExistsError:
                return False
        return True

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        with self._explained("write"):
            self.path.mkdir(parents=True, exist_ok=True)
            folder = tempfile.mkdtemp(dir=self.url)
        try:
            yield Path(folder)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def move_to(self, target: Self) -> None:
        target.publish(self.path)

    def delete(self, names: Iterable[str]) -> None:
        with self._explained("delete in"):
            for name in names:
                (self.path / name).unlink(missing_ok=True)

    def clear(self) -> None:
        shutil.rmtree(self.url, ignore_errors=True)


def _walk(
    folder: str, prefix: str, is_wanted: Callable[[str], bool], above: frozenset[str]
) -> Iterator[Entry]:
    real = os.path.realpath(folder)
    if real in above:  # a link back to a parent
        return
    try:
        names = sorted(os.listdir(folder))
    except FileNotFoundError:  # such as the scratch folder of a job that runs there
        return
    for name in names:
        if not is_wanted(name) or name in SYSTEM_FOLDERS:
            continue
        path = f"{folder}/{name}"
        try:
            status = os.stat(path)
        except OSError:
            if os.path.islink(path):  # listed, so that the broken link is reported and not lost
                yield Entry(prefix + name, 0, BROKEN_LINK)
            continue
        if S_ISREG(status.st_mode):
            yield entry_of(prefix + name, status)
        elif os.path.isdir(path):
            yield from _walk(path, f"{prefix}{name}/", is_wanted, above | {real})
