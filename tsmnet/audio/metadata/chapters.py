"""Chapter marks, and their forms in ID3 tags and Vorbis comments."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from mutagen import id3

from tsmnet.audio.read.containers import as_text
from tsmnet.text.retiming import Retime


@dataclass(frozen=True)
class Chapter:
    start: float
    end: float
    title: str


def read_chapters(container: Any, retime: Retime) -> list[Chapter]:
    chapters = []
    for found in container.chapters():
        start, end = (retime(float(found[edge] * found["time_base"])) for edge in ("start", "end"))
        title = as_text(found["metadata"].get("title", ""))
        chapters.append(Chapter(start, max(start, end), title))
    return chapters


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
