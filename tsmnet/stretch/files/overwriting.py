"""What an output of one file may replace."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tsmnet.audio.names import suffix
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.signature import MARK
from tsmnet.audio.video.remux import is_our_matroska
from tsmnet.errors import AudioError, UsageError
from tsmnet.paths.base import FilePath
from tsmnet.stretch.files.naming import MUXERS, WriteOptions
from tsmnet.stretch.wording import Wording


@dataclass(frozen=True)
class OverwriteRule:
    """Never the source; another file only if tsmnet wrote it, or the user has said so."""

    is_allowed: bool
    wording: Wording

    def check(
        self, target: FilePath, source: FilePath | None, is_ours: Callable[[Path], bool] | None
    ) -> None:
        """Without `is_ours`, files of this kind bear no mark of who wrote them."""
        if not target.stat():
            self._check_that_it_is_free(target)
        elif source and target.is_same_file(source):
            raise UsageError(f"{target} is the source itself, which is never overwritten")
        elif not self.is_allowed and not (is_ours and _passes(target, is_ours)):
            advice = self.wording.switch_on("overwrite")
            raise UsageError(f"{target} exists and tsmnet did not write it; {advice}")

    def check_picture(self, target: FilePath, options: WriteOptions) -> None:
        if not self.is_allowed and would_lose_picture(target, options):
            keep, lose = map(self.wording.option, ("video", "overwrite"))
            raise UsageError(
                f"{target} has a picture; give {keep} to keep it, or {lose} to lose it"
            )

    def _check_that_it_is_free(self, target: FilePath) -> None:
        if target.exists():
            advice = "; to write to a pipe, use - as DEST" * (self.wording is Wording.COMMAND)
            raise UsageError(f"{target} is not a regular file{advice}")


def _passes(file: FilePath, check: Callable[[Path], bool]) -> bool:
    with file.local_copy() as path:
        return check(path)


def would_lose_picture(target: FilePath, options: WriteOptions) -> bool:
    """Whether a video lies there, and only sound would take its place."""
    if options.video or suffix(target.name) not in MUXERS or not target.stat():
        return False
    with suppress(AudioError), target.local_copy() as path, AudioReader(path) as reader:
        return reader.has_picture
    return False


def was_written_by_us(path: Path) -> bool:
    try:
        with AudioReader(path) as reader:
            if reader.info.container == "matroska":
                return is_our_matroska(path)
            # MOV's muxer puts its own name in the first.
            names = (reader.metadata.get(key, "") for key in ("encoder", "encoding_tool"))
            return any(name.startswith(MARK) for name in ";".join(names).split(";"))
    except AudioError:
        return False
