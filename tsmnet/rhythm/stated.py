"""The tempo that a file states: in its tags, its chunks and its name."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from tsmnet.audio.metadata.chunks import read_chunks
from tsmnet.audio.metadata.markers import loop_tempo
from tsmnet.audio.metadata.tag_values import TEMPO, texts_of
from tsmnet.audio.metadata.tags import SourceTags
from tsmnet.audio.names import MARK, without_suffix
from tsmnet.audio.read.decode import AudioReader
from tsmnet.text.numbers import parse_number

SLOWEST, FASTEST = 20, 400  # beats a minute; taggers write 0 for none
NUMBER = r"(?<!\d)(\d{2,3}(?:[.,]\d{1,3})?)(?!\d)"
# The first that fits counts, so `120bpm_85` is not at 85.
NAMED = (rf"{NUMBER}bpm", rf"bpm{NUMBER}", rf"{NUMBER}[-_ ]+bpm", rf"bpm[-_ =]+{NUMBER}")
LOOP_BEATS = (4, 8, 16, 32, 64)
BEAT_ERROR = 0.02


class Tempo(NamedTuple):
    bpm: float | None  # None for a one-shot
    origin: str  # as the ledger spells it


def parse_tempo(text: str) -> float | None:
    """`120`, `97,5` or `120 BPM`."""
    bpm = parse_number(text.strip().lower().removesuffix("bpm"))
    return bpm if bpm and SLOWEST <= bpm <= FASTEST else None


def stated_tempos(path: Path, reader: AudioReader) -> Iterator[Tempo]:
    """The most exact comes first: tags are often rounded."""
    found = loop_tempo(read_chunks(path), reader.info.seconds or 0)
    if found and (found[1] is None or SLOWEST <= found[1] <= FASTEST):
        yield Tempo(found[1], found[0])
    tags = SourceTags(path)
    texts = [text for key, text in reader.metadata.items() if TEMPO.search(key)]
    for key in filter(TEMPO.search, tags.keys) if tags.file else ():
        texts += texts_of(tags.file.mgfile.tags, key)  # type: ignore[union-attr]
    tagged = sorted({*filter(None, map(parse_tempo, texts))}, key=float.is_integer)
    yield from (Tempo(bpm, "tag") for bpm in tagged)
    # Our own output keeps its source's name, and the old tempo in it.
    if not (tagged and MARK in reader.metadata.get("encoder", "")):
        named = ([*filter(None, map(parse_tempo, _in_name(one, reader.name)))] for one in NAMED)
        yield from (Tempo(bpm, "name") for bpm in next(filter(None, named), ()))


def tempo_by_bare_number(name: str, seconds: float) -> Tempo | None:
    """As in `bass_97_g.wav`. It could be a serial number, unless the file is whole bars at it."""
    for bpm in map(int, _in_name(r"(?<![\da-z])(\d{2,3})(?![\da-z])", name)):
        beats = seconds * bpm / 60
        if 60 <= bpm <= 200 and any(abs(beats - whole) < BEAT_ERROR for whole in LOOP_BEATS):
            return Tempo(bpm, "name")
    return None


def _in_name(pattern: str, name: str) -> list[str]:
    return re.findall(pattern, without_suffix(name.rpartition("/")[2]).lower())
