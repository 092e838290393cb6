"""MP3s that were joined end to end. Each keeps its own tags, header, delay and padding."""

import bisect
import io
import itertools
import os
import re
from functools import cache
from typing import Any, BinaryIO

from tsmnet.audio.read.headers import id3_size

HAS_FRAMES, HAS_BYTES = 1, 2  # flags of a Xing header
ID3V1_BYTES, APE_HEADER_BYTES = 128, 32
XING = re.compile(rb"\xff.{3,5}\0{9,32}(?:Xing|Info)(.{12})", re.DOTALL)
# Of layer III, by the numbers in a frame's header.
MPEG1_KILOBITS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
MPEG2_KILOBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
SAMPLE_RATES = {3: (44100, 48000, 32000), 2: (22050, 24000, 16000), 0: (11025, 12000, 8000)}

Part = list[range]  # the bytes that one decoder gets


def mp3_parts(file: BinaryIO) -> list[Part]:
    """Empty unless it is an MP3 with a join. Tags between frames, which pass for damage, go.

    Only a Xing header begins or ends a part: a recorded broadcast has tags amid one stream.
    """
    size = file.seek(0, os.SEEK_END)
    parts, start, at = [Part()], 0, _after_tags(file, 0)
    while _frame_bytes(_read(file, at, 3)):
        has_header = _has_header(file, at)
        end = _stated_end(file, at, size) or _walked_end(file, at)
        at = _after_tags(file, end)
        if not _frame_bytes(_read(file, at, 3)):
            break
        parts[-1].append(range(start, end))
        parts += [Part()] * (has_header or _has_header(file, at))
        start = at
    file.seek(0)
    parts[-1].append(range(start, size))
    return parts if start else []


def _read(file: BinaryIO, at: int, count: int) -> bytes:
    file.seek(at)
    return file.read(count)


def _has_header(file: BinaryIO, at: int) -> bool:
    return bool(XING.match(_read(file, at, 64)))


def _after_tags(file: BinaryIO, at: int) -> int:
    while True:
        head = _read(file, at, 16)
        if head.startswith(b"APETAGEX"):
            at += APE_HEADER_BYTES + int.from_bytes(head[12:], "little")
        elif head.startswith((b"TAG", b"ID3")):
            at += id3_size(head) or ID3V1_BYTES
        else:
            return at


def _stated_end(file: BinaryIO, start: int, size: int) -> int | None:
    """If there is a header that gives it, and the file bears that out."""
    found = XING.match(_read(file, start, 64))
    if not found or not found[1][3] & HAS_BYTES:
        return None
    at = 8 if found[1][3] & HAS_FRAMES else 4
    end = start + max(1, int.from_bytes(found[1][at : at + 4]))
    return end if end == size or _after_tags(file, end) > end or _has_header(file, end) else None


def _walked_end(file: BinaryIO, start: int) -> int:
    """Frame by frame, up to a tag, damage or another header."""
    at = start
    while length := _frame_bytes((head := _read(file, at, 64))[:3]):
        if at > start and XING.match(head):
            break
        at += length
    return at


def _frame_bytes(head: bytes) -> int:
    """0 unless these three bytes begin a frame."""
    return _length(head[1], head[2]) if len(head) == 3 and head[0] == 0xFF else 0


@cache
def _length(kind: int, rates: int) -> int:
    version, rate = kind >> 3 & 3, rates >> 2 & 3
    kilobits = (MPEG1_KILOBITS if version == 3 else MPEG2_KILOBITS)[rates >> 4]
    if kind & 0xE6 != 0xE2 or version not in SAMPLE_RATES or rate == 3 or not kilobits:
        return 0
    samples, padding = 1152 if version == 3 else 576, rates >> 1 & 1
    return samples * kilobits * 125 // SAMPLE_RATES[version][rate] + padding


class FilePart(io.RawIOBase):
    """These bytes of an open file, as a file. Several may share it, on one thread."""

    def __init__(self, file: BinaryIO, part: Part) -> None:
        self._file = file
        self._part = part
        self._starts = [0, *itertools.accumulate(map(len, part))]
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._starts[-1])[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        piece = min(bisect.bisect_right(self._starts, self._position), len(self._part)) - 1
        wanted = self._part[piece][self._position - self._starts[piece] :][: len(buffer)]
        data = _read(self._file, wanted.start, len(wanted))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
