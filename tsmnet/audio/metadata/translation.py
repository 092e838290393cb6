"""Carries tags from one kind to another. Each keeps its text, or is named as dropped.

mediafile knows which fields correspond, but reads track A1 as 0 and passes over what it does not
know. So its work is checked against the text, and the rest goes into free-form fields.
"""

import contextlib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mediafile import MediaFile
from mutagen import id3, mp4
from mutagen._vorbis import VComment

from tsmnet.audio.read.ffmpeg import PassedOn, as_text

# mediafile's names for FFmpeg's, which finds tags where mutagen does not look.
FIELDS = {
    **{name: name for name in ("title", "artist", "album", "genre", "composer", "copyright")},
    "author": "artist",
    "album_artist": "albumartist",
    "comment": "comments",
}
# Where a value that is no plain number or date can go, by ID3, Vorbis and MP4.
RAW_KEYS = {
    "track": ("TRCK", "TRACKNUMBER", "trkn"),
    "disc": ("TPOS", "DISCNUMBER", "disk"),
    "date": ("TDRC", "DATE", "\xa9day"),
    "bpm": ("TBPM", "BPM", "tmpo"),
}
RAW_NAMES = {key.lower(): name for name, keys in RAW_KEYS.items() for key in keys}
# These describe the file, or are carried by other means.
ELSEWHERE = re.compile(
    r"apic.*|covr|metadata_block_picture|coverart(mime)?|(wm/picture|cover art).*|(chap|ctoc):.*"
    r"|chapter\d+(name)?|tsse|\xa9too|encod(er|ing_tool)|waveformatextensible_channel_mask"
    r"|major_brand|minor_version|compatible_brands|duration|time_reference|coding_history|umid"
    r"|origination_(date|time)|originator_reference|creation_time|id3v2_priv.*|priv:tsmnet:.*",
    re.IGNORECASE | re.DOTALL,
)
GAIN = re.compile(r"(?:^|:)(replaygain|r128)_(track|album)_gain$", re.IGNORECASE)
ISO_DATE = re.compile(r"(\d{4})(-\d\d){0,2}([T ]\d\d(:\d\d){0,2})?")
NUMBERS = re.compile(r"\s*([-+]?\d+(?:\.\d+)?)(?: ?dB|/(\d+))?\s*")
FREE_FORM = "----:com.apple.iTunes:"


def unseen_tags(old: MediaFile | None, metadata: Mapping[str, str]) -> dict[str, str]:
    """Of FFmpeg's: those in a WAV's INFO, in AIFF's text and in Matroska, and a misread date."""
    tags = old.mgfile.tags if old else None
    found = {key: text for key, text in metadata.items() if text and not ELSEWHERE.fullmatch(key)}
    if old and old.type not in ("wav", "aiff") and tags:
        is_misread = isinstance(tags, id3.ID3) and not ISO_DATE.fullmatch(found.get("date", "2000"))
        if isinstance(tags, mp4.MP4Tags):  # mutagen passes over those that are not UTF-8
            return {key: text for key, text in found.items() if isinstance(text, PassedOn)}
        return {"date": found["date"]} if is_misread else {}
    known = _atoms(text for _, texts in _items(tags) for text in texts or ())
    return {
        key: text
        for key, text in found.items()
        if not _atoms(text.split(";")) <= known and text not in known
    }


def add_unseen(others: Mapping[str, str], new: MediaFile) -> list[str]:
    """Returns the names of those that have no place."""
    dropped = []
    for key, text in others.items():
        if key in FIELDS and getattr(new, FIELDS[key]) in (None, "", text):
            setattr(new, FIELDS[key], text)
        elif not store(new.mgfile.tags, key, [text]):
            dropped.append(key)
    return dropped


def translate(old: MediaFile, new: MediaFile) -> list[str]:
    """Returns the names of those that have no place."""
    for field in MediaFile.sorted_fields():
        with contextlib.suppress(ValueError, OverflowError):  # as for a GIF cover in MP4
            is_plain = field != "art" and not field.startswith(("rg_", "r128_"))  # see gains.py
            if is_plain and (value := getattr(old, field)) not in (None, [], ""):
                setattr(new, field, value)
    given, tags = [*_items(old.mgfile.tags)], new.mgfile.tags
    true = _atoms(text for _, texts in given for text in texts or ())
    years = _atoms(date[1] for text in true if (date := ISO_DATE.match(str(text))))
    for key, texts in [*_items(tags)]:
        if texts and not _atoms(texts) <= true | years:
            del tags[key]
    kept = _atoms(text for _, texts in _items(tags) for text in texts or ())
    dropped = ["a cover"] * (len(new.images or ()) < len(old.images or ()))
    for key, texts in given:
        is_kept = texts is not None and _atoms(texts) <= kept and not GAIN.search(key)
        if not (is_kept or (texts and store(tags, _plain_name(key), texts))):
            dropped.append(_plain_name(key))
    return dropped


def _items(tags: Any) -> Iterator[tuple[str, list[str] | None]]:
    """Each key with its texts, or with None if it holds something else."""
    for key in dict.fromkeys(tags.keys() if tags else ()):
        if not ELSEWHERE.fullmatch(key):
            yield key, _texts(tags[key])


def _texts(value: Any) -> list[str] | None:
    if isinstance(value, id3.Frame):
        value = (
            None
            if isinstance(value, id3.SYLT)
            else getattr(value, "text", getattr(value, "url", None))
        )
    texts = []
    for one in value if isinstance(value, list) else [value]:
        if isinstance(one, tuple):  # MP4's track and disc, with their totals
            one = "/".join(str(number) for number in one if number)
        elif isinstance(one, mp4.MP4FreeForm) and one.dataformat == mp4.AtomDataType.UTF8:
            one = one.decode(errors="replace")
        if one is None or isinstance(getattr(one, "value", one), bytes):
            return None
        texts.append(str(int(one) if isinstance(one, bool) else one))
    return [as_text(text) for piece in texts for text in piece.split("\0") if text]


def _atoms(texts: Iterable[str]) -> set[object]:
    """What the texts say, however a number is spelled: 03/12 holds 3 and 12."""
    atoms = set[object]()
    for text in texts:
        found = NUMBERS.fullmatch(text)
        atoms.update(map(float, filter(None, found.groups())) if found else [text])
    return atoms


def _plain_name(key: str) -> str:
    name = re.sub(r"^(TXXX:|----:[^:]*:)", "", key)
    return RAW_NAMES.get(name.lower(), name)


def store(tags: Any, name: str, texts: list[str]) -> bool:
    """In the usual field if that can hold the text, and otherwise in a free-form one."""
    frame, comment, atom = RAW_KEYS.get(name, (None, name, None))
    if isinstance(tags, id3.ID3):
        if frame == "TDRC" and not all(map(ISO_DATE.fullmatch, texts)):
            tags.delall(frame)
            frame = None
        tags.add(id3.Frames[frame](3, texts) if frame else id3.TXXX(3, name.upper(), texts))
    elif isinstance(tags, VComment | dict):
        if not re.fullmatch(r"[ -<>-}]+", comment):
            return False
        tags[comment] = texts
    elif atom in ("trkn", "disk") and (
        found := re.fullmatch(r"(\d{1,4})(?:/(\d{1,4}))?", texts[0])
    ):
        tags[atom] = [(int(found[1]), int(found[2] or 0))]
    elif name == "date":
        tags[atom] = texts
    elif name.isascii():
        name = name.lower() if GAIN.search(name) else name.upper()  # as players look for them
        tags[FREE_FORM + name] = [mp4.MP4FreeForm(text.encode()) for text in texts]
    else:
        return False
    return True
