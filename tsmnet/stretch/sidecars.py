"""The subtitles, lyrics, cue sheets and covers that lie beside a source."""

import re
from collections import defaultdict
from collections.abc import Iterable
from functools import partial

from tsmnet.audio.change import Retime
from tsmnet.audio.names import is_litter, is_named_as_audio, suffix, without_suffix
from tsmnet.errors import UsageError
from tsmnet.text.cue_sheets import retime_cue_sheet
from tsmnet.text.encodings import unicode_encoding
from tsmnet.text.lyrics import LINE, retime_lyrics
from tsmnet.text.subtitles import retime_cues, retime_events

TIMED_SUFFIXES = (".srt", ".vtt", ".ass", ".ssa", ".lrc", ".cue")
PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp")
COVER = re.compile(r"(cover|folder|front|back|album(art.*)?|artwork|poster)\.\w+", re.IGNORECASE)
MOST_BYTES = 32 << 20


class Neighbours:
    """The files of one folder. A sidecar goes with the longest name that its own begins with."""

    def __init__(self, names: Iterable[str]) -> None:
        names = sorted(name for name in names if not is_litter(name))
        stems = {without_suffix(name).lower() for name in names if is_named_as_audio(name)}
        self._by_stem = defaultdict[str, list[str]](list)
        self._covers = list[str]()
        self.strays = list[str]()  # timed, but of no source
        for name in filter(is_sidecar, names):
            stem = without_suffix(name).lower()
            while stem not in stems and suffix(stem):
                stem = without_suffix(stem)
            if stem in stems:
                self._by_stem[stem].append(name)
            elif suffix(name) in TIMED_SUFFIXES:
                self.strays.append(name)
            elif COVER.fullmatch(name):
                self._covers.append(name)

    def of(self, source: str, output: str) -> dict[str, str]:
        """The name of each sidecar, and what it is called beside the output."""
        stem = without_suffix(source)
        found = {name: name for name in self._covers}
        for name in self._by_stem.get(stem.lower(), ()):
            if name.lower().startswith(f"{source}.".lower()):  # as in album.flac.cue
                found[name] = output + name[len(source) :]
            else:
                found[name] = without_suffix(output) + name[len(stem) :]
        return found


def is_sidecar(name: str) -> bool:
    return suffix(name) in TIMED_SUFFIXES + PICTURE_SUFFIXES


def check_size(size: int, name: str) -> None:
    """Before it is read."""
    if size > MOST_BYTES:
        raise UsageError(f"{name}: a sidecar may have {MOST_BYTES >> 20} MiB at most")


def retimed(name: str, content: bytes, retime: Retime, *, source: str, output: str) -> bytes:
    """`source` and `output` are the names of the audio. A legacy code page needs no guessing."""
    if (kind := suffix(name)) not in TIMED_SUFFIXES:
        return content
    encoding = unicode_encoding(content)
    errors = "surrogateescape" if encoding == "utf-8" else "surrogatepass"
    try:
        whole = content.decode(encoding, errors)
        text = whole.lstrip("\ufeff")
        if kind == ".lrc":
            if text.strip() and not LINE.search(text):
                raise UsageError("found no times such as [01:02.50]")
            lines: Iterable[str] = [retime_lyrics(text, retime)]
        elif kind == ".cue":
            is_legacy = bool(re.search("[\udc80-\udcff]", text))
            rename = partial(_renamed, source=source, output=output, is_legacy=is_legacy)
            lines = retime_cue_sheet(text, retime, rename)
        elif kind in (".ass", ".ssa"):
            lines = retime_events(text, retime)
        else:
            lines = retime_cues(text, retime, is_vtt=kind == ".vtt")
        return "".join([whole[: len(whole) - len(text)], *lines]).encode(encoding, errors)
    except UnicodeError:
        raise UsageError(f"{name}: not text, or damaged {encoding.upper()}") from None
    except UsageError as error:
        joint = ", " if str(error).startswith("line") else ": "
        raise UsageError(f"{name}{joint}{error}") from None


def _renamed(stated: str, *, source: str, output: str, is_legacy: bool) -> str:
    if '"' in output or not output.isprintable():
        raise UsageError(f"a cue sheet cannot hold the name {output!r}")
    if output.isascii() or not is_legacy:
        return output
    stated = re.split(r"/|(?<![\udc80-\udcff])\\", stated)[-1]
    if without_suffix(source) != without_suffix(output) or stated.isascii():
        raise UsageError(f"its code page is unknown, so it cannot name {output}; save it as UTF-8")
    return without_suffix(stated) + output[len(without_suffix(output)) :]
