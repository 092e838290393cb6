"""The chunks of WAV and AIFF files, which the audio libraries pass over."""

import os
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from tsmnet.audio.read.ffmpeg import SPEAKERS

MOST_BYTES = 16 << 20  # of all chunks beside the audio
MOST_CHUNKS = 1000
BYTE_ORDERS = {b"RIFF": "<", b"RF64": "<", b"FORM": ">"}
ID3_CHUNKS = (b"id3 ", b"ID3 ")
LONG_SIZE = 20  # the offset of an RF64's own size, in its first chunk
# Under FFmpeg's names: what libsndfile writes into a WAV's INFO chunk.
INFO_FIELDS = ("title", "artist", "album", "date", "genre", "comment", "copyright", "track")
EXTENSIBLE = b"\xfe\xff"
# The encoder and the tag writer make these anew, or they are padding.
STRUCTURE = {b"fmt ", b"data", b"fact", b"ds64", b"COMM", b"SSND", b"FVER", *ID3_CHUNKS}
STRUCTURE |= {b"JUNK", b"junk", b"PAD ", b"FLLR", b"PEAK", b"CHAN"}


class Chunk(NamedTuple):
    name: bytes
    content: bytes | None  # None if it is over the limit


def read_chunks(path: Path) -> list[Chunk]:
    """Those that describe the sound. Other kinds of file have none."""
    chunks, room = [], MOST_BYTES
    with path.open("rb") as file:
        for name, size in _walk(file):
            if name not in STRUCTURE:
                content = file.read(size) if size <= room else None
                room -= len(content or b"")
                if name != b"LIST" or not (content or b"").startswith(b"INFO"):
                    chunks.append(Chunk(name, content))
    return chunks


def chunk_offset(path: Path, names: Sequence[bytes]) -> int | None:
    """Of the content of the first with such a name."""
    with path.open("rb") as file:
        return next((file.tell() for name, _ in _walk(file) if name in names), None)


def byte_order(path: Path) -> str | None:
    with path.open("rb") as file:
        return BYTE_ORDERS.get(file.read(4))


def is_rf64(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"RF64"


def packed(name: bytes, content: bytes, order: str = "<") -> bytes:
    return struct.pack(f"{order}4sI", name, len(content)) + content + bytes(len(content) % 2)


def append_chunks(path: Path, chunks: Sequence[tuple[bytes, bytes]]) -> None:
    with path.open("r+b") as file:
        order = BYTE_ORDERS[kind := file.read(4)]
        file.write(bytes(file.seek(0, os.SEEK_END) % 2))
        file.writelines(packed(*chunk, order) for chunk in chunks)
        size = file.tell() - 8
        file.seek(LONG_SIZE if kind == b"RF64" else 4)
        file.write(struct.pack("<Q" if kind == b"RF64" else f"{order}I", size))


def speaker_mask(names: Sequence[str]) -> int | None:
    """None unless WAV has these speakers, in this order."""
    known = SPEAKERS.split()
    if not names or list(names) != [name for name in known if name in names]:
        return None
    return sum(1 << known.index(name) for name in names)


def write_speaker_mask(path: Path, mask: int) -> None:
    """If the file has a place for it."""
    with path.open("r+b") as file:
        for name, size in _walk(file):
            if name == b"fmt " and size >= 24 and file.read(20).startswith(EXTENSIBLE):
                file.seek(file.tell())
                file.write(struct.pack("<I", mask))


def _walk(file: BinaryIO) -> Iterator[tuple[bytes, int]]:
    """Each name and size, with the file at its content."""
    head = file.read(12)
    order = BYTE_ORDERS.get(head[:4])
    if order is None or head[8:] not in (b"WAVE", b"AIFF", b"AIFC"):
        return
    long_size = None
    for _ in range(MOST_CHUNKS):
        head = file.read(8)
        if len(head) < 8 or not head[:4].isascii() or not head[:4].decode().isprintable():
            return
        name, size = struct.unpack(f"{order}4sI", head)
        start = file.tell()
        if name == b"ds64":
            long_size = min(int.from_bytes(file.read(16)[8:], "little"), 1 << 42)
        size = long_size if name == b"data" and long_size else size
        yield name, size
        file.seek(start + size + size % 2)
