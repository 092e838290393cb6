"""Whatever wrote a tag or a chapter, an output has it, or a note names it."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import mutagen
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mutagen import id3, mp4

from tests.support.audio import ffmpeg, tone, write
from tsmnet import stretch_file
from tsmnet.audio.read.decode import AudioReader

FORMATS = st.sampled_from(["mp3", "flac", "m4a", "ogg", "opus", "wav", "aiff"])
WORDS = st.text("abÉß曲 &'", min_size=1, max_size=8).map(lambda text: f"w{text}z")
VALUES = {
    **dict.fromkeys(["title", "artist", "album", "composer", "comment", "genre", "my_own"], WORDS),
    "track": st.sampled_from(["7", "07", "7/12", "A1"]),
    "disc": st.sampled_from(["2", "2/3", "II"]),
    "date": st.sampled_from(["1995", "1995-10-03", "03/10/1995", "about 1960"]),
}


def all_texts(path):
    """As either library reads them."""
    with AudioReader(path) as reader:
        texts = {part for text in reader.metadata.values() for part in text.split(";")}
    for value in dict(mutagen.File(path).tags or {}).values():
        values = getattr(value, "text", value)
        for one in values if isinstance(values, list) else ():
            texts.add(one.decode(errors="replace") if isinstance(one, bytes) else str(one))
    return texts


def add_with_mutagen(path, text):
    file = mutagen.File(path)
    if file.tags is None:
        file.add_tags()
    if isinstance(file.tags, id3.ID3):
        file.tags.add(id3.TXXX(3, "SHELF", [text]))
        file.tags.add(id3.PRIV("shop", b"\1\2"))
    elif isinstance(file.tags, mp4.MP4Tags):
        file["----:com.apple.iTunes:SHELF"] = [mp4.MP4FreeForm(text.encode())]
    else:
        file["SHELF"] = [text]
    file.save()


@settings(max_examples=60)
@given(
    formats=st.tuples(FORMATS | st.just("mka"), FORMATS),
    tags=st.fixed_dictionaries({}, optional=VALUES),
    shelf=st.none() | WORDS,
    titles=st.lists(WORDS, max_size=4),
)
@pytest.mark.slow
def test_each_tag_and_chapter_is_kept_retimed_or_named(formats, tags, shelf, titles):
    with TemporaryDirectory() as name:
        folder, lines = Path(name), [";FFMETADATA1"]
        lines += [f"{key}={text}" for key, text in tags.items()]
        for at, title in enumerate(titles):
            lines += [
                "[CHAPTER]",
                "TIMEBASE=1/10",
                f"START={at}",
                f"END={at + 1}",
                f"title={title}",
            ]
        (folder / "tags.txt").write_text("\n".join(lines) + "\n", "utf-8")
        inputs = [
            "-i",
            write(folder / "plain.wav", tone(0.5, 48000), 48000),
            "-i",
            folder / "tags.txt",
        ]
        source = ffmpeg(*inputs, "-map_metadata", 1, "-map_chapters", 1, folder / f"a.{formats[0]}")
        if shelf and formats[0] != "mka":
            add_with_mutagen(source, shelf)
        with AudioReader(source) as reader:
            chapters = [
                (c["metadata"]["title"], c["start"] * c["time_base"]) for c in reader.chapters
            ]
            written = {
                *reader.metadata.values(),
                *(all_texts(source) if formats[0] != "mka" else ()),
            }
        result = stretch_file(source, folder / f"b.{formats[1]}", 0.5, model="wsola")
        found, notes = all_texts(result.path), " ".join(result.notes).lower()
        numbers = {int(part) for text in found for part in text.split("/") if part.isdecimal()}
        for key, text in (tags | {"shelf": shelf}).items():
            is_number = re.fullmatch(r"\d\d?(/\d+)?", text or "")
            is_kept = {*map(int, text.split("/"))} <= numbers if is_number else text in found
            assert text not in written or is_kept or key in notes, (key, found)
        assert not {"0", "0003-10-1995"} & found
        if shelf and formats[0] in ("mp3", "wav", "aiff"):
            assert "priv" in notes or mutagen.File(result.path).tags.getall("PRIV")
        with AudioReader(result.path) as reader:
            moved = [
                (c["metadata"]["title"], c["start"] * c["time_base"] / 2) for c in reader.chapters
            ]
        assert moved == sorted(chapters, key=lambda chapter: chapter[1])
