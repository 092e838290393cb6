"""A zip's members: their names as they were meant, and their bytes in bounded memory."""

import bz2
import copy
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import IO, Any

import inflate64
from humanize import naturalsize

DEFLATE64 = 9  # as Windows packs large folders
UTF_8_FLAG = 1 << 11
STEP = 4096  # bytes to unpack at a time, by a method whose output cannot be bounded
CHUNK = 1 << 20
# Deflate packs silence 1,032 times smaller. Only a bomb goes far beyond that.
MOST_EXPANSION, ALWAYS_ALLOWED = 1100, 64 << 20


class ExpansionError(zipfile.BadZipFile):
    """The archive is sound, but asks for too much."""


def check_expansion(name: str, size: int, packed: int) -> None:
    if size > max(ALWAYS_ALLOWED, MOST_EXPANSION * packed):
        raise ExpansionError(
            f"{name} would expand to {naturalsize(size)}, over {MOST_EXPANSION:,} times its size"
        )


def member_path(member: zipfile.ZipInfo) -> str:
    """Unix's tools write UTF-8 without saying so, and some of Windows's write backslashes."""
    name = member.filename
    if not member.flag_bits & UTF_8_FLAG:
        with suppress(UnicodeError):
            name = name.encode("cp437").decode()
    return name.replace("\\", "/")


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    check_expansion(member_path(member), member.file_size, member.compress_size)
    if member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return archive.open(member)
    return io.BufferedReader(_Unpacked(archive, member))


class _Unpacked(io.RawIOBase):
    """Seeking back starts over, as it does in zipfile's own."""

    def __init__(self, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
        self._start = partial(_checked_chunks, archive, member)
        self._chunks, self._held, self._position = self._start(), memoryview(b""), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        offset += self._position * (whence == io.SEEK_CUR)
        if offset < self._position:
            self._chunks, self._held, self._position = self._start(), memoryview(b""), 0
        while self._position < offset and self.read(min(CHUNK, offset - self._position)):
            pass
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._held = self._held or memoryview(next(self._chunks, b""))
        count = min(len(buffer), len(self._held))
        buffer[:count], self._held = self._held[:count], self._held[count:]
        self._position += count
        return count


def _checked_chunks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    size = checksum = 0
    for chunk in filter(None, _chunks(archive, member)):
        size, checksum = size + len(chunk), zlib.crc32(chunk, checksum)
        if size > member.file_size:
            break
        yield chunk
    if (size, checksum) != (member.file_size, member.CRC):
        raise zipfile.BadZipFile(f"the size or the checksum of {member_path(member)} is wrong")


def _chunks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    if member.compress_type not in (DEFLATE64, zipfile.ZIP_BZIP2):
        with archive.open(member) as stream:
            yield from iter(partial(stream.read, STEP), b"")
        return
    # zipfile knows no Deflate64, and would unpack all of a bzip2 bomb at once.
    packed = copy.copy(member)
    packed.compress_type, packed.file_size = zipfile.ZIP_STORED, member.compress_size
    del packed.CRC
    with archive.open(packed) as stream:
        if member.compress_type == zipfile.ZIP_BZIP2:
            yield from iter(partial(bz2.BZ2File(stream).read, CHUNK), b"")
            return
        try:
            yield from map(inflate64.Inflater().inflate, iter(partial(stream.read, STEP), b""))
        except ValueError as error:
            raise zipfile.BadZipFile(str(error)) from None
