"""Opens and saves a file's tags, also where the tag libraries would refuse it or lose bytes."""

import io
import struct
from pathlib import Path
from typing import Any

import mutagen
from mediafile import FileTypeError, MediaFile, UnreadableFileError
from mutagen import id3
from mutagen._vorbis import VComment
from mutagen.oggflac import OggFLAC

from tsmnet.audio.metadata.chapters import sort_id3_chapters
from tsmnet.audio.metadata.chunks import ID3_CHUNKS, append_chunks, chunk_offset, is_rf64, packed
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.read.ffmpeg import NOT_UTF_8, PassedOn
from tsmnet.audio.read.headers import id3_size

# With no samples: one channel of 16 bits at 8,000 Hz.
EMPTY_WAV = packed(b"fmt ", struct.pack("<HHIIHH", 1, 1, 8000, 16000, 2, 16)) + packed(b"data", b"")


class _OggFlacFile(MediaFile):
    """mediafile refuses it, though its comments are those of any Ogg."""

    def __init__(self, file: OggFLAC) -> None:
        self.mgfile, self.type = file, "ogg"


def open_tags(path: Path) -> MediaFile | None:
    try:
        try:
            file = MediaFile(_stand_in(path) if is_rf64(path) else path)
        except FileTypeError:
            file = _OggFlacFile(OggFLAC(path))
    except (UnreadableFileError, mutagen.MutagenError):
        return None
    _restore_bytes(file.mgfile.tags, path)
    return file


def open_comments(path: Path) -> Any:
    """Of FLAC or Ogg."""
    file = mutagen.File(path)
    _restore_bytes(file.tags, path)
    return file


def save_tags(file: MediaFile, path: Path, id3_version: tuple[int, ...] | None) -> None:
    if isinstance(file.mgfile.tags, id3.ID3):
        save_id3(file.mgfile.tags, path, id3_version)
    else:
        file.mgfile.save(path)


def save_id3(tags: id3.ID3, path: Path, version: tuple[int, ...] | None) -> None:
    for frame in tags.values():
        for one in [frame, *getattr(frame, "sub_frames", {}).values()]:
            _keep_bytes(one)
    minor = 3 if version == (2, 3, 0) else 4  # version 2.3 is all that some players read
    if minor == 3:
        tags.update_to_v23()
    if is_rf64(path):
        tags.save(stand_in := _stand_in(path), v2_version=minor)
        tag = stand_in.getvalue()[len(b"RIFF....WAVE" + EMPTY_WAV + b"id3 ....") :]
        append_chunks(path, [(b"id3 ", tag)])
    else:
        tags.save(path, v2_version=minor)
    if tags.getall("CHAP"):
        sort_id3_chapters(path)


def _stand_in(path: Path) -> io.BytesIO:
    """A plain WAV with this one's tag, because mutagen does not know RF64."""
    tag = b""
    if (offset := chunk_offset(path, ID3_CHUNKS)) is not None:
        with path.open("rb") as file:
            file.seek(offset)
            head = file.read(10)
            tag = packed(b"id3 ", head + file.read(max(0, id3_size(head) - len(head))))
    return io.BytesIO(packed(b"RIFF", b"WAVE" + EMPTY_WAV + tag))


def _keep_bytes(frame: Any) -> None:
    """Players show ID3's Latin-1 in their system's code page, so that is where such bytes go."""
    texts = getattr(frame, "text", None)
    texts = [texts] if isinstance(texts, str) else texts or []
    if any(isinstance(text, str) and NOT_UTF_8.search(text) for text in texts):
        kept = [PassedOn(text).encode().decode("latin-1") for text in texts]
        frame.encoding = id3.Encoding.LATIN1
        frame.text = kept[0] if isinstance(frame.text, str) else kept


def _restore_bytes(tags: Any, path: Path) -> None:
    """mutagen replaces what is not UTF-8 in a comment, and FFmpeg does not."""
    if not isinstance(tags, VComment) or not any("\ufffd" in text for _, text in tags):
        return
    with AudioReader(path) as reader:
        titles = [chapter["metadata"].get("title", "") for chapter in reader.chapters]
        texts = [*reader.metadata.values(), *titles]
    parts = [PassedOn(part) for text in texts for part in [text, *text.split(";")]]
    whole = {part.encode().decode(errors="replace"): part for part in parts}
    for at, (key, text) in enumerate(list(tags)):
        list.__setitem__(tags, at, (key, whole.get(text, text)))
