"""Retimes the subtitles, lyrics and cue sheets that lie beside a source."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from tsmnet.audio.names import suffix, without_suffix
from tsmnet.errors import UsageError
from tsmnet.paths.base import StoragePath
from tsmnet.stretch.files.neighbours import TIMED_SUFFIXES, Neighbours
from tsmnet.text.cue_sheets import retime_cue_sheet, stated_files
from tsmnet.text.encodings import lossless_text
from tsmnet.text.lyrics import LINE, retime_lyrics
from tsmnet.text.retiming import Retime
from tsmnet.text.subtitles import retime_cues, retime_events

MOST_BYTES = 32 << 20


class Followed(NamedTuple):
    """The audio that a sidecar goes with."""

    source: str  # without its folder, as `output` is
    output: str
    retime: Retime


@dataclass(frozen=True)
class Sidecar:
    """Of a file that is stretched by itself."""

    name: str
    new_name: str
    retimed: Callable[[Retime], bytes]


def read_sidecars(
    folder: StoragePath, source: str, output: str
) -> tuple[list[Sidecar], list[str], list[str]]:
    """Those of one source, notes, and what is wrong with each that cannot follow."""

    def checked(name: str, new_name: str) -> Sidecar:
        path = str(folder / name)
        check_size(sizes[name], path)
        content = (folder / name).read()
        sidecar = Sidecar(
            name,
            new_name,
            lambda retime: retimed(path, content, [Followed(source, output, retime)]),
        )
        sidecar.retimed(lambda seconds: seconds)
        return sidecar

    sizes = {entry.name: entry.size for entry in folder.files()}
    neighbours = Neighbours(sizes, lambda name: (folder / name).read(), source)
    sidecars, failures = [], []
    for names in neighbours.of(source, output).items():
        try:
            sidecars.append(checked(*names))
        except UsageError as error:
            failures.append(str(error))
    notes = [
        f"{sheet} names several files; stretch their folder for it to follow"
        for sheet, files in neighbours.albums.items()
        if source in files
    ]
    if not (sidecars or notes or failures):
        notes.append(f"found no sidecars named like {source}")
    return sidecars, notes, failures


def check_size(size: int, name: str) -> None:
    """Before it is read."""
    if size > MOST_BYTES:
        raise UsageError(f"{name}: a sidecar may have {MOST_BYTES >> 20} MiB at most")


def retimed(name: str, content: bytes, sounds: Sequence[Followed]) -> bytes:
    """Only a cue sheet has several `sounds`: one for each FILE."""
    if suffix(name) not in TIMED_SUFFIXES:
        return content
    try:
        text, encode = lossless_text(content)
        if "\0" in text.rstrip("\0"):
            raise UnicodeError
        return encode("".join(_lines(suffix(name), text, sounds)))
    except UnicodeError:
        raise UsageError(f"{name}: not text, or damaged; save it as UTF-8") from None
    except UsageError as error:
        joint = ", " if str(error).startswith("line") else ": "
        raise UsageError(f"{name}{joint}{error}") from None


def _lines(kind: str, text: str, sounds: Sequence[Followed]) -> Iterable[str]:
    retime = sounds[0].retime
    if kind == ".cue":
        stated, is_legacy = stated_files(text), bool(re.search("[\udc80-\udcff]", text))
        if stated and len(stated) != len(sounds):
            raise UsageError(f"it names {len(stated)} files, and not all of them lie beside it")
        files = [
            (_renamed(old, sound, is_legacy=is_legacy), sound.retime)
            for old, sound in zip(stated, sounds, strict=False)
        ]
        return retime_cue_sheet(text, files)
    if kind == ".lrc":
        if text.strip() and not LINE.search(text):
            raise UsageError("found no times such as [01:02.50]")
        return [retime_lyrics(text, retime)]
    if kind in (".ass", ".ssa"):
        return retime_events(text, retime)
    return retime_cues(text, retime, is_vtt=kind == ".vtt")


def _renamed(stated: str, sound: Followed, *, is_legacy: bool) -> str:
    output = sound.output
    if '"' in output or not output.isprintable():
        raise UsageError(f"a cue sheet cannot hold the name {output!r}")
    if output.isascii() or not is_legacy:
        return output
    if without_suffix(sound.source) != without_suffix(output) or stated.isascii():
        raise UsageError(f"its code page is unknown, so it cannot name {output}; save it as UTF-8")
    return without_suffix(stated) + output[len(without_suffix(output)) :]
