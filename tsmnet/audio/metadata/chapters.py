"""Chapter marks, and their forms in ID3 tags, Vorbis comments and FLAC's cue sheets."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from mutagen import flac, id3

from tsmnet.audio.metadata.change import Change
from tsmnet.audio.metadata.chunks import ID3_CHUNKS, chunk_offset
from tsmnet.audio.read.ffmpeg import NOT_UTF_8, as_text
from tsmnet.audio.read.headers import id3_size
from tsmnet.text.cuts import Cut
from tsmnet.text.numbers import Retime

ID3_HEADER = 10  # bytes, of the tag and of each frame
MOST_ENTRIES = 255  # of a table of contents in ID3, and of Nero's in MP4
LEAST_LEAD_IN_SECONDS = 0.05
LEAD_OUT = 255  # its track number in a cue sheet that is not for a CD


@dataclass(frozen=True)
class Chapter:
    start: float
    end: float
    title: str


def retimed_chapters(stored: Iterable[Any], retime: Retime) -> list[Chapter]:
    """From FFmpeg's, by their starts: taggers store them in any order."""
    chapters = []
    for found in stored:
        start, end = (float(found[edge] * found["time_base"]) for edge in ("start", "end"))
        title = as_text(found["metadata"].get("title", ""))
        takes = retime.takes * retime.holds(start, end) if isinstance(retime, Cut) else [retime]
        chapters += [Chapter(take(start), take(max(start, end)), title) for take in takes]
    return sorted(chapters, key=lambda chapter: chapter.start)


def mp4_chapter_flags(chapters: Sequence[Chapter]) -> str:
    """Nero's copy of the list is left out where it would be cut short, or stop tag readers."""
    is_unfit = len(chapters) >= MOST_ENTRIES or any(NOT_UTF_8.search(c.title) for c in chapters)
    return "+disable_chpl" * is_unfit


def write_container_chapters(container: Any, chapters: Sequence[Chapter]) -> None:
    is_mp4 = container.format.name in ("mp4", "mov", "ipod")
    if is_mp4 and chapters and chapters[0].start > LEAST_LEAD_IN_SECONDS:
        chapters = [Chapter(0, chapters[0].start, ""), *chapters]  # its first one starts at 0
    container.set_chapters(
        [
            {
                "id": number,
                "start": round(chapter.start * 1000),
                "end": round(chapter.end * 1000),
                "time_base": Fraction(1, 1000),
                "metadata": {"title": chapter.title},
            }
            for number, chapter in enumerate(chapters, 1)
        ]
    )


def write_id3_chapters(tags: id3.ID3, chapters: Sequence[Chapter], retime: Retime) -> None:
    """Chapters that were copied keep their own links and pictures, and only move."""
    for kind in ("CHAP", "CTOC") if isinstance(retime, Cut) else ():
        tags.delall(kind)
    for frame in tags.getall("CHAP"):
        frame.start_time = round(retime(frame.start_time / 1000) * 1000)
        frame.end_time = min(round(retime(frame.end_time / 1000) * 1000), 2**32 - 1)
        frame.start_offset = frame.end_offset = 2**32 - 1  # "use the times"
    if tags.getall("CHAP") or not chapters:
        return
    names = [f"ch{number}" for number in range(len(chapters))]
    _write_contents(tags, names)
    for name, chapter in zip(names, chapters, strict=True):
        times = {"start_time": round(chapter.start * 1000), "end_time": round(chapter.end * 1000)}
        tags.add(id3.CHAP(element_id=name, sub_frames=[id3.TIT2(3, [chapter.title])], **times))


def _write_contents(tags: id3.ID3, names: list[str]) -> None:
    """More entries than one table holds go into a table of tables."""
    ordered = id3.CTOCFlags.ORDERED
    while len(names) > MOST_ENTRIES:
        parts = [names[at : at + MOST_ENTRIES] for at in range(0, len(names), MOST_ENTRIES)]
        names = [f"toc-{part[0]}" for part in parts]
        for name, part in zip(names, parts, strict=True):
            tags.add(id3.CTOC(element_id=name, flags=ordered, child_element_ids=part))
    flags = id3.CTOCFlags.TOP_LEVEL | ordered
    tags.add(id3.CTOC(element_id="toc", flags=flags, child_element_ids=names))


def retimed_cue_sheet(sheet: flac.CueSheet, change: Change) -> flac.CueSheet:
    moved = flac.CueSheet(sheet.write())
    for track in moved.tracks:
        start, track.start_offset = track.start_offset, change.sample(track.start_offset)
        track.indexes = [
            flac.CueSheetTrackIndex(number, change.sample(start + offset) - track.start_offset)
            for number, offset in track.indexes
        ]
    # A CD's places must lie on its sectors, which the stretched ones do not.
    if moved.compact_disc and moved != sheet:
        moved.compact_disc, moved.lead_in_samples = False, 0
        moved.tracks[-1].track_number = LEAD_OUT
    return moved


def sort_id3_chapters(path: Path) -> None:
    """In the file's tag, in place. mutagen stores frames by size, and players go by that order."""
    offset = chunk_offset(path, ID3_CHUNKS) or 0
    with path.open("r+b") as file:
        file.seek(offset)
        head = file.read(ID3_HEADER)
        rest, frames = memoryview(file.read(max(0, id3_size(head) - ID3_HEADER))), list[bytes]()
        while len(rest) > ID3_HEADER and rest[0]:
            unit = 128 if head[3] == 4 else 256  # version 2.4 uses seven bits of each byte
            size = ID3_HEADER + sum(byte * unit ** (3 - at) for at, byte in enumerate(rest[4:8]))
            frames.append(bytes(rest[:size]))
            rest = rest[size:]

        def start(frame: bytes) -> bytes:
            is_chapter = frame.startswith(b"CHAP")
            return frame[ID3_HEADER:].partition(b"\0")[2][:4] if is_chapter else b""

        file.seek(offset + ID3_HEADER)
        file.writelines(sorted(frames, key=start))


def write_vorbis_chapters(tags: Any, chapters: Sequence[Chapter], retime: Retime) -> None:
    if not chapters and not isinstance(retime, Cut):
        return
    for key in tags.keys():  # noqa: SIM118 (iterating over these tags gives pairs)
        if re.fullmatch(r"chapter\d+(name)?", key):
            del tags[key]
    for number, chapter in enumerate(chapters):
        minutes, milliseconds = divmod(round(chapter.start * 1000), 60_000)
        clock = f"{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds / 1000:06.3f}"
        tags[f"CHAPTER{number:03d}"], tags[f"CHAPTER{number:03d}NAME"] = clock, chapter.title
