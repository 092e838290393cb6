"""Chapter marks, and their forms in ID3 tags and Vorbis comments."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from mutagen import id3

from tsmnet.audio.metadata.chunks import chunk_offset
from tsmnet.audio.read.containers import as_text
from tsmnet.audio.read.headers import id3_size
from tsmnet.text.retiming import Retime

ID3_HEADER = 10  # bytes, of the tag and of each frame


@dataclass(frozen=True)
class Chapter:
    start: float
    end: float
    title: str


def retimed_chapters(stored: Iterable[Any], retime: Retime) -> list[Chapter]:
    """From FFmpeg's, by their starts: taggers store them in any order."""
    chapters = []
    for found in stored:
        start, end = (retime(float(found[edge] * found["time_base"])) for edge in ("start", "end"))
        title = as_text(found["metadata"].get("title", ""))
        chapters.append(Chapter(start, max(start, end), title))
    return sorted(chapters, key=lambda chapter: chapter.start)


def write_container_chapters(container: Any, chapters: Sequence[Chapter]) -> None:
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
    for frame in tags.getall("CHAP"):
        frame.start_time = round(retime(frame.start_time / 1000) * 1000)
        frame.end_time = min(round(retime(frame.end_time / 1000) * 1000), 2**32 - 1)
        frame.start_offset = frame.end_offset = 2**32 - 1  # "use the times"
    if tags.getall("CHAP") or not chapters:
        return
    names = [f"ch{number}" for number in range(len(chapters))]
    flags = id3.CTOCFlags.TOP_LEVEL | id3.CTOCFlags.ORDERED
    tags.add(id3.CTOC(element_id="toc", flags=flags, child_element_ids=names[:255]))
    for name, chapter in zip(names, chapters, strict=True):
        times = {"start_time": round(chapter.start * 1000), "end_time": round(chapter.end * 1000)}
        tags.add(id3.CHAP(element_id=name, sub_frames=[id3.TIT2(3, [chapter.title])], **times))


def sort_id3_chapters(path: Path) -> None:
    """In the file's tag, in place. mutagen stores frames by size, and players go by that order."""
    offset = chunk_offset(path, (b"id3 ", b"ID3 ")) or 0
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


def write_vorbis_chapters(tags: Any, chapters: Sequence[Chapter]) -> None:
    if not chapters:
        return
    for key in tags.keys():  # noqa: SIM118 (iterating over these tags gives pairs)
        if re.fullmatch(r"chapter\d+(name)?", key):
            del tags[key]
    for number, chapter in enumerate(chapters):
        minutes, milliseconds = divmod(round(chapter.start * 1000), 60_000)
        clock = f"{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds / 1000:06.3f}"
        tags[f"CHAPTER{number:03d}"], tags[f"CHAPTER{number:03d}NAME"] = clock, chapter.title
