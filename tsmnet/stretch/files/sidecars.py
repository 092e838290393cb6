"""Finds and retimes the subtitles, lyrics and cue sheets that lie beside a source."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tsmnet.audio.names import is_litter, is_named_as_audio, suffix, without_suffix
from tsmnet.errors import TsmnetError, UsageError
from tsmnet.paths.base import StoragePath
from tsmnet.text.cue_sheets import retime_cue_sheet, stated_files
from tsmnet.text.cuts import Cut, cut_cue_sheet, cut_cues, cut_events, cut_lyrics
from tsmnet.text.encodings import lossless_text
from tsmnet.text.numbers import Retime
from tsmnet.text.subtitles import LINE, retime_cues, retime_events, retime_lyrics

MOST_BYTES = 32 << 20
TIMED_SUFFIXES = (".srt", ".vtt", ".ass", ".ssa", ".lrc", ".cue")
PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp")
COVER = re.compile(r"(cover|folder|front|back|album(art.*)?|artwork|poster)\.\w+", re.IGNORECASE)
MOST_SHEET_BYTES = 1 << 20  # of one that is read to see what it names; 99 tracks take 20 kB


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
        if not (files and isinstance(retime, Cut)):
            return retime_cue_sheet(text, files)
        if len(files) > 1:
            raise UsageError("it names several files, and cannot follow a passage of each")
        return cut_cue_sheet(text, files[0][0], retime)
    if kind == ".lrc":
        if text.strip() and not LINE.search(text):
            raise UsageError("found no times such as [01:02.50]")
        return [
            cut_lyrics(text, retime) if isinstance(retime, Cut) else retime_lyrics(text, retime)
        ]
    if kind in (".ass", ".ssa"):
        return cut_events(text, retime) if isinstance(retime, Cut) else retime_events(text, retime)
    if isinstance(retime, Cut):
        return cut_cues(text, retime, is_vtt=kind == ".vtt")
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


class Neighbours:
    """A sidecar goes with the longest name that its own begins with; a cue sheet, by its FILEs."""

    def __init__(
        self, sizes: Mapping[str, int], read: Callable[[str], bytes], source: str | None = None
    ) -> None:
        """`source` counts as one whatever its suffix."""
        names = sorted(name for name in sizes if not is_litter(name))
        sources = [name for name in names if is_named_as_audio(name) or name == source]
        stems = {_stem(name) for name in sources}
        index = _Sources(sources)
        self._by_stem = defaultdict[str, list[str]](list)
        self._covers = list[str]()
        self.albums = dict[str, list[str]]()  # cue sheets for several files, with those
        self.strays = list[str]()  # timed, but of no source
        for name in (name for name in names if suffix(name) in TIMED_SUFFIXES + PICTURE_SUFFIXES):
            stem = _stem(name)
            while stem not in stems and suffix(stem):
                stem = without_suffix(stem)
            stated = []
            if suffix(name) == ".cue" and sizes[name] <= MOST_SHEET_BYTES:
                with suppress(UnicodeError, OSError, TsmnetError):  # retiming it will say why
                    stated = stated_files(lossless_text(read(name))[0])
            named = [*filter(None, map(index.meant, stated))]
            if len(stated) > 1 and len(named) == len(stated):
                self.albums[name] = named
            elif len(stated) == 1 and named:
                self._by_stem[_stem(named[0])].append(name)
            elif stem in stems:
                self._by_stem[stem].append(name)
            elif suffix(name) in TIMED_SUFFIXES:
                self.strays.append(name)
            elif COVER.fullmatch(name):
                self._covers.append(name)

    def of(self, source: str, output: str) -> dict[str, str]:
        """The name of each sidecar, and what it is called beside the output."""
        found = {name: name for name in self._covers}
        stem, new_stem = without_suffix(source), without_suffix(output)
        for name in self._by_stem.get(_stem(source), ()):
            if (rest := _after(source, name)) is not None:  # as in album.flac.cue
                found[name] = f"{output}.{rest}"
            elif (rest := _after(stem, name)) is not None:
                found[name] = f"{new_stem}.{rest}"
            else:  # a cue sheet with a name of its own
                found[name] = name if new_stem == stem else f"{new_stem}.{name}"
        return found


def _folded(name: str) -> str:
    """macOS writes accents apart from their letters."""
    return unicodedata.normalize("NFC", name).lower()


def _stem(name: str) -> str:
    return _folded(without_suffix(name))


def _after(start: str, name: str) -> str | None:
    *head, rest = name.split(".", start.count(".") + 1)
    return rest if _folded(".".join(head)) == _folded(start) else None


class _Sources:
    def __init__(self, names: Sequence[str]) -> None:
        self._names = names

    def meant(self, stated: str) -> str | None:
        """Sheets often still name the WAV that was ripped, and in a code page that is unknown."""
        is_legacy = re.search("[\udc80-\udcff]", stated)
        for key in (_folded, _stem, *[_ascii_stem] * bool(is_legacy)):
            if len(found := self._index.get((key, key(stated)), ())) == 1:
                return found[0]
        return None

    @cached_property
    def _index(self) -> Mapping[object, Sequence[str]]:
        index = defaultdict[object, list[str]](list)
        for name in self._names:
            for key in (_folded, _stem, _ascii_stem):
                index[key, key(name)].append(name)
        return index


def _ascii_stem(name: str) -> str:
    return re.sub(r"[^\0-\x7f]+", "/", _stem(name))
