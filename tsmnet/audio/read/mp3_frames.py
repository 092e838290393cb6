"""Walks an MP3's frames, to find what its decoder would hide: joins and holes.

Files that were joined end to end each keep their own tags, header, delay and padding.
"""

import bisect
import io
import itertools
import os
import re
from collections.abc import Iterator
from functools import cache
from typing import Any, BinaryIO, NamedTuple

from tsmnet.audio.read.headers import id3_size

HAS_FRAMES = 1  # a flag of a Xing header
ID3V1_BYTES, APE_HEADER_BYTES = 128, 32
XING = re.compile(rb"\xff.{3,5}\0{9,32}(?:Xing|Info)(.{12})", re.DOTALL)
# Of layer III, by the numbers in a frame's header.
MPEG1_KILOBITS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
MPEG2_KILOBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
SAMPLE_RATES = {3: (44100, 48000, 32000), 2: (22050, 24000, 16000), 0: (11025, 12000, 8000)}

RESERVOIR_BYTES = 511  # as far as a frame's sound can lie before its header
SURE_FRAMES = 4  # in a row; fewer may be chance
SEARCHED_BYTES = 1 << 16  # at a time
MOST_HOLES = 10_000

Part = list[range | bytes]  # what one decoder gets: bytes of the file, and silent frames


class Mp3Layout(NamedTuple):
    parts: list[Part]  # empty if the file can be decoded as it is
    holes: list[tuple[float, float]]  # in seconds of the sound


class _Run(NamedTuple):
    """Whole frames, one after the other."""

    start: int
    last: int  # where the last one starts
    end: int
    frames: int


def mp3_layout(file: BinaryIO) -> Mp3Layout:
    """Tags between frames, which pass for damage, go. Silent frames stand in for lost ones.

    Only a Xing header begins or ends a part: a recorded broadcast has tags amid one stream.
    """
    size = file.seek(0, os.SEEK_END)
    layout, start, at, seconds = Mp3Layout([Part()], []), 0, _after_tags(file, 0), 0.0
    while _frame_bytes(head := _read(file, at, 3)):
        has_header, runs = _has_header(file, at), [*_runs(file, at, size)]
        each = _samples(head[1]) / SAMPLE_RATES[head[1] >> 3 & 3][head[2] >> 2 & 3]
        seconds -= each * has_header
        for run, after, lost in zip(runs, runs[1:], _lost_frames(file, runs, size), strict=False):
            seconds += each * run.frames
            # The last frame before a hole is cut or overwritten somewhere.
            cut = max(run.last, start) if run.frames > 1 else run.end
            mended = _without_reservoir(file, after)
            silence = _silent_frame(_read(file, run.last, 4)) * (lost + (cut < run.end))
            layout.parts[-1].extend([range(start, cut), silence + mended])
            layout.holes.append((max(0, seconds - each), (seconds := seconds + each * lost) + each))
            start = after.start + len(mended)
        seconds += each * runs[-1].frames
        at = _after_tags(file, runs[-1].end)
        if not _frame_bytes(_read(file, at, 3)):
            break
        layout.parts[-1].append(range(start, runs[-1].end))
        layout.parts.extend([Part()] * (has_header or _has_header(file, at)))
        start = at
    file.seek(0)
    layout.parts[-1].append(range(start, size))
    return layout if start else Mp3Layout([], [])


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


def _runs(file: BinaryIO, at: int, size: int) -> Iterator[_Run]:
    """Those of one stream, which only damage parts."""
    for _ in range(MOST_HOLES):
        yield (run := _walked(file, at))
        if _after_tags(file, run.end) > run.end or _has_header(file, run.end):
            return
        found = _next_frames(file, run, size)
        if found is None or _has_header(file, found):
            return
        at = found


def _walked(file: BinaryIO, start: int, most: int = -1) -> _Run:
    """Frame by frame, up to a tag, damage or another header."""
    at, last, frames = start, start, 0
    while frames != most and (length := _frame_bytes((head := _read(file, at, 64))[:3])):
        if at > start and XING.match(head):
            break
        at, last, frames = at + length, at, frames + 1
    return _Run(start, last, at, frames)


def _next_frames(file: BinaryIO, before: _Run, size: int) -> int | None:
    """Where frames of the same kind go on."""
    kind = _read(file, before.last, 2)
    for start in range(before.last + 1, size, SEARCHED_BYTES):
        for found in re.finditer(
            b"(?=%s)" % re.escape(kind), _read(file, start, SEARCHED_BYTES + 1)
        ):
            if _walked(file, start + found.start(), SURE_FRAMES).frames == SURE_FRAMES:
                return start + found.start()
    return None


def _lost_frames(file: BinaryIO, runs: list[_Run], size: int) -> list[int]:
    """After each run. The header's count says how many in all, or else their bytes do."""
    found = sum(run.frames for run in runs)
    mean = sum(run.end - run.start for run in runs) / found
    gaps = [max(1, after.start - run.end) for run, after in itertools.pairwise(runs)]
    lost = sum(gaps) / mean
    header = XING.match(_read(file, runs[0].start, 64))
    if gaps and header and header[1][3] & HAS_FRAMES:
        missing = int.from_bytes(header[1][4:8]) + 1 - found
        is_whole = _after_tags(file, runs[-1].end) == size  # or what is missing may be its end
        lost = max(missing, 0) if is_whole and missing < 10 * (found + lost) else lost
    ends = [round(lost * part / sum(gaps)) for part in itertools.accumulate(gaps)]
    return [after - before for before, after in itertools.pairwise([0, *ends])]


def _silent_frame(header: bytes) -> bytes:
    header = bytes([header[0], header[1] | 1, header[2] & ~2, header[3]])  # no checksum, no padding
    return header.ljust(_frame_bytes(header[:3]), b"\0")


def _without_reservoir(file: BinaryIO, run: _Run) -> bytes:
    """Its first frames, silenced where their sound lay in the hole and would decode as noise."""
    mended, held = bytearray(), 0
    while held < RESERVOIR_BYTES and (at := run.start + len(mended)) < run.last:
        frame = bytearray(_read(file, at, _frame_bytes(_read(file, at, 3))))
        is_mono, is_mpeg1 = frame[3] >> 6 == 3, _samples(frame[1]) == 1152
        first = 4 if frame[1] & 1 else 6
        side = slice(first, first + ((9, 17), (17, 32))[is_mpeg1][not is_mono])
        if int.from_bytes(frame[side][:2]) >> (7 if is_mpeg1 else 8) <= held:
            break
        frame[side] = bytes(side.stop - first)
        mended, held = mended + frame, held + len(frame) - side.stop
    return bytes(mended)


def _samples(kind: int) -> int:
    return 1152 if kind >> 3 & 3 == 3 else 576


def _frame_bytes(head: bytes) -> int:
    """0 unless these three bytes begin a frame."""
    return _length(head[1], head[2]) if len(head) == 3 and head[0] == 0xFF else 0


@cache
def _length(kind: int, rates: int) -> int:
    version, rate = kind >> 3 & 3, rates >> 2 & 3
    kilobits = (MPEG1_KILOBITS if version == 3 else MPEG2_KILOBITS)[rates >> 4]
    if kind & 0xE6 != 0xE2 or version not in SAMPLE_RATES or rate == 3 or not kilobits:
        return 0
    return _samples(kind) * kilobits * 125 // SAMPLE_RATES[version][rate] + (rates >> 1 & 1)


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
        data = wanted if isinstance(wanted, bytes) else _read(self._file, wanted.start, len(wanted))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
