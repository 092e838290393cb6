"""Keeps tags true: those that tell time, tempo or key follow, and those that cannot are dropped."""

import re
from typing import Any

from mutagen import id3

from tsmnet.audio.metadata.change import Change
from tsmnet.audio.read.ffmpeg import as_text
from tsmnet.errors import UsageError
from tsmnet.labels.pitches import transposed
from tsmnet.text.cue_sheets import retime_cue_sheet, stated_files
from tsmnet.text.cuts import cut_cue_sheet, cut_lyrics
from tsmnet.text.numbers import parse_number
from tsmnet.text.subtitles import retime_lyrics

# These describe the source's bytes, and would make a player cut or seek the output wrongly.
ENCODING = re.compile(r"itunsmpb|^(tlen|tsiz|mllt|aspi|seek)$", re.IGNORECASE)
MEASURED = re.compile(
    r"^(etco|sytc)$|_peak$|itunnorm|serato|traktor|beatgrid|cuepoints|mixedinkey"
    r"|acoustid.fingerprint|accuraterip",
    re.IGNORECASE,
)
TEMPO = re.compile(r"(^|:)([tfi]?bpm|tmpo|tempo)$", re.IGNORECASE)
KEY = re.compile(r"(^|:)(t|initial ?)?key$", re.IGNORECASE)
LYRICS = re.compile(r"^uslt|(^|:|\xa9)(lyr|(un)?(synced ?)?lyrics)$", re.IGNORECASE)
CUE_SHEET = re.compile(r"(^|:)cuesheet$", re.IGNORECASE)
LOOP = re.compile(r"(?:^|:)loop_?(start|end|length)$", re.IGNORECASE)


def tagged_loop(tags: Any) -> range | None:
    """In samples."""
    found = {
        part[1].lower(): text.strip()
        for key in tags.keys()  # noqa: SIM118 (iterating over Vorbis comments gives pairs)
        if (part := LOOP.search(key))
        for text in texts_of(tags, key)
    }
    if "start" not in found or not all(re.fullmatch(r"[0-9]{1,12}", t) for t in found.values()):
        return None
    start = int(found["start"])
    stop = start + int(found["length"]) if "length" in found else int(found.get("end", 1 << 60))
    return range(start, stop)


def follow(tags: Any, change: Change) -> list[str]:
    """Returns the names of the tags that were dropped."""
    loop, dropped = tagged_loop(tags), []
    for key in list(tags.keys()):
        if ENCODING.search(key):
            del tags[key]
        elif MEASURED.search(key) or not _followed(tags, key, change, loop):
            del tags[key]
            dropped.append(re.sub(r"[^ -~].*", "", key, flags=re.DOTALL)[:60])
    return dropped


def _followed(tags: Any, key: str, change: Change, loop: range | None) -> bool:
    if change.cut and (key.startswith("SYLT") or LOOP.search(key)):
        return False
    if key.startswith("SYLT"):
        if is_in_milliseconds := tags[key].format == 2:
            times = (round(change.retime(at / 1000) * 1000) for _, at in tags[key].text)
            tags[key].text = [
                (words, at) for (words, _), at in zip(tags[key].text, times, strict=True)
            ]
        return bool(is_in_milliseconds)
    if part := LOOP.search(key):
        if loop is not None:
            start, stop = change.sample(loop.start), change.sample(loop.stop)
            places = {"start": start, "end": stop, "length": stop - start}
            _set(tags, key, [str(places[part[1].lower()])])
        return loop is not None
    if KEY.search(key) and change.whole_semitones != 0:
        steps = change.whole_semitones
        keys = [steps and transposed(text, steps) for text in texts_of(tags, key)]
        _set(tags, key, [key for key in keys if key])
        return all(keys)
    if CUE_SHEET.search(key):
        try:
            _set(tags, key, [_retimed_sheet(text, change) for text in texts_of(tags, key)])
        except UsageError:
            return False
    elif TEMPO.search(key):
        _set(tags, key, [_faster(text, change) for text in texts_of(tags, key)])
    elif LYRICS.search(key):
        _set(tags, key, [_retimed_lyrics(text, change) for text in texts_of(tags, key)])
    return True


def texts_of(tags: Any, key: str) -> list[str]:
    values = getattr(tags[key], "text", []) if isinstance(tags, id3.ID3) else tags[key]
    values = [values] if isinstance(values, str) else values
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]


def _set(tags: Any, key: str, texts: list[str]) -> None:
    """In the form that the tag had."""
    if not texts:
        return
    texts = [*map(as_text, texts)]
    if isinstance(tags, id3.ID3):
        tags[key].text = texts[0] if isinstance(tags[key].text, str) else texts
    elif isinstance(tags[key][0], bytes):
        tags[key] = [text.encode() for text in texts]
    else:
        tags[key] = [round(float(t)) for t in texts] if isinstance(tags[key][0], int) else texts


def _retimed_sheet(text: str, change: Change) -> str:
    """Players take its one FILE for the file that holds it, whatever the name."""
    if len(files := stated_files(text)) != 1:
        raise UsageError("it is not of one file")
    if change.cut:
        return "".join(cut_cue_sheet(text, files[0], change.cut))
    return "".join(retime_cue_sheet(text, [(files[0], change.retime)]))


def _retimed_lyrics(text: str, change: Change) -> str:
    return cut_lyrics(text, change.cut) if change.cut else retime_lyrics(text, change.retime)


def _faster(tempo: str, change: Change) -> str:
    """Whole numbers stay whole, as most players expect, unless another tempo was asked for."""
    if change.bpm:
        return f"{change.bpm:g}"
    speed = change.speed
    if (number := parse_number(tempo)) is None:
        return tempo
    return str(round(number * speed)) if tempo.strip().isdecimal() else f"{number * speed:.2f}"
