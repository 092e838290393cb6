"""What an output of one file may replace."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tsmnet.audio.names import suffix
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.seal import bears_our_name, read_seal
from tsmnet.errors import AudioError, UsageError
from tsmnet.paths.base import StoragePath
from tsmnet.stretch.files.outputs import VIDEO_MUXERS, WriteOptions
from tsmnet.stretch.files.source import Source
from tsmnet.stretch.options import Wording

NOT_OURS = "tsmnet did not write it"


@dataclass(frozen=True)
class OverwriteRule:
    """Never the source; an unedited output of the same source; others if the user has said so."""

    source: Source
    is_allowed: bool
    wording: Wording

    def check_sealed(self, target: StoragePath) -> frozenset[str]:
        """Returns the digests of the sidecars that were written with the file that is there."""
        if not self._is_taken(target, self.source.lies_at):
            return frozenset()
        with target.local_copy() as path:
            seal = read_seal(path)
            if self.is_allowed:
                pass
            elif not seal:
                self._refuse(target, _why_unsealed(path))
            elif not seal.is_intact:
                self._refuse(target, "was changed after tsmnet wrote it")
            elif seal.source != self.source.digest:
                self._refuse(target, "was made from another source, or another version of this one")
        return seal.sidecars if seal else frozenset()

    def check_sidecar(self, target: StoragePath, original: StoragePath, *, is_ours: bool) -> None:
        if self._is_taken(target, original.is_same_file) and not (self.is_allowed or is_ours):
            self._refuse(target, f"{NOT_OURS}, or it was changed since")

    def check_picture(self, target: StoragePath, options: WriteOptions) -> None:
        if not self.is_allowed and would_lose_picture(target, options):
            raise UsageError(picture_advice(str(target), options, self.wording))

    def _is_taken(self, target: StoragePath, is_source: Callable[[StoragePath], bool]) -> bool:
        is_file = bool(target.stat())
        if is_file and is_source(target):
            raise UsageError(f"{target} is the source itself, which is never overwritten")
        if not is_file and target.exists():
            advice = "; to write to a pipe, use - as DEST" * (self.wording is Wording.COMMAND)
            raise UsageError(f"{target} is not a regular file{advice}")
        return is_file

    def _refuse(self, target: StoragePath, why: str) -> None:
        raise UsageError(f"{target} exists and {why}; {self.wording.switch_on('overwrite')}")


def _why_unsealed(path: Path) -> str:
    return "may be an edit, or another source's output" if bears_our_name(path) else NOT_OURS


def would_lose_picture(target: StoragePath, options: WriteOptions) -> bool:
    """Whether a video lies there, and only sound would take its place."""
    if options.keeps_picture(target.name) or suffix(target.name) not in VIDEO_MUXERS:
        return False
    if not target.stat():
        return False
    with suppress(AudioError), AudioReader(target.open, target.name) as reader:
        return reader.has_picture
    return False


def picture_advice(name: str, options: WriteOptions, wording: Wording) -> str:
    cause = wording.option("format") if options.format else wording.switched_off("video")
    lose = wording.switch_on("overwrite")
    return f"{name} has a picture; leave out {cause} to keep it, or {lose} to lose it"
