"""Which of a folder's files go with which of its sources."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property

from tsmnet.audio.names import is_litter, is_named_as_audio, suffix, without_suffix
from tsmnet.errors import TsmnetError
from tsmnet.text.cue_sheets import stated_files
from tsmnet.text.encodings import lossless_text

TIMED_SUFFIXES = (".srt", ".vtt", ".ass", ".ssa", ".lrc", ".cue")
PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp")
COVER = re.compile(r"(cover|folder|front|back|album(art.*)?|artwork|poster)\.\w+", re.IGNORECASE)
MOST_SHEET_BYTES = 1 << 20  # of one that is read to see what it names; 99 tracks take 20 kB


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
