"""What WAV and MP3 headers claim, where a decoder would hide that the claim is wrong."""

import re
import struct
from dataclasses import dataclass
from typing import BinaryIO

UNKNOWN_WAV_SIZE = 0x7FFF0000  # from here up: what programs write when the output is a pipe


@dataclass(frozen=True)
class HeaderFacts:
    cut_off: bool = False  # the header promises more audio than the file has
    understated: bool = False  # audio goes on after the end that the header gives
    counts_frames: bool = False  # an MP3 whose length is known, not guessed from its bit rate
    is_big_endian: bool = False  # a WAV of the kind RIFX


def inspect_header(file: BinaryIO) -> HeaderFacts:
    size = file.seek(0, 2)
    file.seek(0)
    head = file.read(12)
    if head.startswith(b"RIFX"):
        facts = HeaderFacts(is_big_endian=True)
    else:
        facts = _wav(file, size) if head[:4] + head[8:] == b"RIFFWAVE" else _mp3(file, head)
    file.seek(0)
    return facts


def _wav(file: BinaryIO, size: int) -> HeaderFacts:
    while len(chunk := file.read(8)) == 8:
        name, length = struct.unpack("<4sI", chunk)
        end = file.tell() + length
        if name != b"data":
            file.seek(end + length % 2)
        elif end > size:
            return HeaderFacts(cut_off=length < UNKNOWN_WAV_SIZE)
        else:
            file.seek(end)
            rest = file.read(16)
            return HeaderFacts(understated=len(rest) == 16 and not is_trailer(rest, size - end))
    return HeaderFacts()


def is_trailer(start: bytes, size: int) -> bool:
    """Whether the `size` bytes after the audio begin like a chunk or a tag."""
    start = start[1:] if start[0] == 0 else start  # the padding of an odd length
    if start.startswith((b"ID3", b"TAG", b"APETAGEX")):
        return True
    return bool(re.match(rb"[\w ]{4}", start)) and int.from_bytes(start[4:8], "little") <= size


def id3_size(head: bytes) -> int:
    """Of the tag that these ten bytes begin, if they do."""
    if not head.startswith(b"ID3"):
        return 0
    return 10 + sum(byte << 7 * (3 - i) for i, byte in enumerate(head[6:10]))


def _mp3(file: BinaryIO, head: bytes) -> HeaderFacts:
    file.seek(id3_size(head))
    return HeaderFacts(counts_frames=bool(re.search(rb"Xing|Info|VBRI", file.read(64))))
