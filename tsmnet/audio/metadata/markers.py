"""Carries the loops, cues, labels, tempo and notes of WAV and AIFF files to an output."""

import re
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from tsmnet.audio.metadata.change import Change
from tsmnet.audio.metadata.chunks import Chunk, append_chunks, byte_order

# Offsets in their chunks:
SMPL_NOTE, SMPL_COUNT, SMPL_LOOPS = 12, 28, 36
ACID_NOTE, ACID_TEMPO = 4, 20
BASC_BEATS, BASC_NOTE = 4, 8
BEXT_START = 338  # in samples since midnight
BEXT_VERSION, BEXT_PEAKS = 346, 416  # the true peak, and the loudest moment and passage
ENTRY = 24  # bytes of a loop, and of a cue
UNKNOWN_LEVELS = b"\xff\x7f" * 3
FORWARD = {b"smpl": 0, b"INST": 1}
TEXT = {b"plst", b"DISP", b"COMT", b"NAME", b"AUTH", b"ANNO", b"(c) ", b"cate"}  # which stays true
TIMED_XML = re.compile(rb"<(SYNC_POINT_LIST|LOUDNESS)>.*?(?:</\1>|\Z)", re.DOTALL)
DAMAGE = (struct.error, IndexError, KeyError, ValueError, OverflowError)


def marked_loops(chunks: Sequence[Chunk]) -> list[range]:
    """The samples of those that play forward; one that turns round has no join."""
    found = {name: content or b"" for name, content in chunks}
    loops = []
    with suppress(*DAMAGE):
        smpl = found[b"smpl"]
        for at in _entries(smpl, SMPL_COUNT, SMPL_LOOPS):
            kind, start, last = struct.unpack_from("<3I", smpl, at + 4)
            loops += [range(start, last + 1)] * (kind == FORWARD[b"smpl"])
    with suppress(*DAMAGE):
        marks = {number: place for _, number, place in _marks(found[b"MARK"])}
        for at in (8, 14):  # the sustain and the release
            kind, start, stop = struct.unpack_from(">3H", found[b"INST"], at)
            if kind == FORWARD[b"INST"]:
                loops.append(range(marks[start], marks[stop]))
    return loops


def loop_tempo(chunks: Sequence[Chunk], seconds: float) -> tuple[str, float | None] | None:
    """The kind of chunk that tells a tempo, and that tempo; or None as the tempo of a one-shot."""
    found = {name: content or b"" for name, content in chunks}
    with suppress(*DAMAGE):
        (tempo,) = struct.unpack_from("<f", found[b"acid"], ACID_TEMPO)
        is_one_shot = found[b"acid"][0] & 1
        return "ACID chunk", None if is_one_shot else tempo
    with suppress(*DAMAGE, ZeroDivisionError):
        (beats,) = struct.unpack_from(">I", found[b"basc"], BASC_BEATS)
        return "Apple Loops chunk", 60 * beats / seconds if beats else None
    return None


def copy_chunks(source: Path, chunks: Sequence[Chunk], output: Path, change: Change) -> list[str]:
    """Returns the names of what could not be kept true."""
    fits = chunks and byte_order(output) == (byte_order(source) or "<")
    retimer = _Retimer(change, chunks)
    kept = []
    for name, content in chunks:
        try:
            if not fits or content is None:
                raise KeyError(name)
            kept.append((name, retimer.converted(name, content)))
        except DAMAGE:
            retimer.dropped.append(f"{name.decode().strip()} chunk")
    if kept:
        append_chunks(output, kept)
    return retimer.dropped


class _Retimer:
    def __init__(self, change: Change, chunks: Sequence[Chunk]) -> None:
        self._change = change
        self._cues = next((content or b"" for name, content in chunks if name == b"cue "), b"")
        self.dropped = list[str]()

    def converted(self, name: bytes, content: bytes) -> bytes:
        """Raises KeyError for a chunk that it does not know."""
        editors: dict[bytes, Callable[[bytearray], None]] = {
            b"smpl": self._sampler,
            b"cue ": self._cue,
            b"LIST": self._labels,
            b"acid": self._acid,
            b"basc": self._apple_loop,
            b"bext": self._broadcast,
            b"iXML": self._xml,
            b"inst": self._instrument,
            b"INST": self._instrument,
            b"MARK": self._markers,
        }
        if self._change.cut:  # places and counts of beats are those of the whole
            editors = {name: editors[name] for name in (b"bext", b"inst")}
        edited = bytearray(content)
        if name not in TEXT:
            editors[name](edited)
        return bytes(edited)

    def _move(self, data: bytearray, at: int, layout: str = "<I", past: int = 0) -> None:
        (place,) = struct.unpack_from(layout, data, at)
        struct.pack_into(layout, data, at, max(0, self._change.sample(place + past) - past))

    def _sampler(self, data: bytearray) -> None:
        note, fraction = struct.unpack_from("<2I", data, SMPL_NOTE)
        pitch = (note << 32) + fraction + round(self._change.semitones * 2**32)
        struct.pack_into("<2I", data, SMPL_NOTE, *divmod(min(max(pitch, 0), 127 << 32), 2**32))
        for at in _entries(data, SMPL_COUNT, SMPL_LOOPS):
            self._move(data, at + 8)
            self._move(data, at + 12, past=1)  # its last sample, and not the one after

    def _cue(self, data: bytearray) -> None:
        for at in _entries(data, 0, 4):
            self._move(data, at + 4)
            self._move(data, at + 20)

    def _labels(self, data: bytearray) -> None:
        if data[:4] != b"adtl":
            raise KeyError(data[:4])
        cues = dict(
            struct.unpack_from("<I16xI", self._cues, at) for at in _entries(self._cues, 0, 4)
        )
        at = 4
        while at + 8 <= len(data):
            name, size = struct.unpack_from("<4sI", data, at)
            if name == b"ltxt":  # a region, which starts at its cue
                cue, length = struct.unpack_from("<2I", data, at + 8)
                start, stop = (self._change.sample(cues[cue] + n) for n in (0, length))
                struct.pack_into("<I", data, at + 12, stop - start)
            at += 8 + size + size % 2

    def _acid(self, data: bytearray) -> None:
        note, tempo = struct.unpack_from("<H14xf", data, ACID_NOTE)
        struct.pack_into("<f", data, ACID_TEMPO, self._change.bpm or tempo * self._change.speed)
        if (steps := self._change.whole_semitones) is not None:
            struct.pack_into("<H", data, ACID_NOTE, note and max(0, note + steps))
        elif data[0] & 2:  # it says that it has a root note
            data[0] &= ~2
            self.dropped.append("root note")

    def _apple_loop(self, data: bytearray) -> None:
        """It counts beats, so its tempo follows from the length."""
        (note,) = struct.unpack_from(">H", data, BASC_NOTE)
        steps = self._change.whole_semitones
        if note and steps is None:
            self.dropped.append("root note")
        if note and steps != 0:  # 0 is none
            struct.pack_into(">H", data, BASC_NOTE, max(0, note + steps) if steps else 0)

    def _broadcast(self, data: bytearray) -> None:
        if cut := self._change.cut:
            (start,) = struct.unpack_from("<Q", data, BEXT_START)
            later = round(cut.start * self._change.source_rate)
            struct.pack_into("<Q", data, BEXT_START, start + later)
        levels = slice(BEXT_PEAKS, BEXT_PEAKS + len(UNKNOWN_LEVELS))
        if data[BEXT_VERSION] >= 2 and data[levels] not in (UNKNOWN_LEVELS, bytes(6)):
            data[levels] = UNKNOWN_LEVELS
            self.dropped.append("peak levels in bext")

    def _xml(self, data: bytearray) -> None:
        self.dropped += [f"{name.decode()} in iXML" for name in TIMED_XML.findall(data)[:2]]
        data[:] = TIMED_XML.sub(b"", data)

    def _instrument(self, data: bytearray) -> None:
        """Its detuning is what a sampler adds to be in tune."""
        note, detuning = struct.unpack_from("Bb", data)
        pitch = note - detuning / 100 + self._change.semitones
        if self._change.semitones:
            struct.pack_into("Bb", data, 0, round(pitch), round(100 * (round(pitch) - pitch)))

    def _markers(self, data: bytearray) -> None:
        for at, *_ in list(_marks(data)):
            self._move(data, at + 2, ">I")


def _entries(data: bytes | bytearray, count_at: int, first: int) -> range:
    count = int.from_bytes(data[count_at : count_at + 4], "little")
    return range(first, first + ENTRY * count, ENTRY)


def _marks(data: bytes | bytearray) -> Iterator[tuple[int, int, int]]:
    """The offset, number and place of each of AIFF's markers."""
    at = 2
    for _ in range(int.from_bytes(data[:2])):
        number, place, length = struct.unpack_from(">HIB", data, at)
        yield at, number, place
        at += 7 + length + (length + 1) % 2
