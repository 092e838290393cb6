"""How a worker gets at one input file, which may be inside an archive, in bounded memory."""

import bz2
import copy
import io
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, cast

import indexed_bzip2
import inflate64

from pipelines.data.archives import ARCHIVE_ERRORS, CHUNK, ExpansionError, check_expansion
from pipelines.storage import StoragePath
from tsmnet.audio.read.decode import UndecodableError
from tsmnet.errors import first_line
from tsmnet.paths.base import RefusedError

_this_thread = threading.local()
DEFLATE64 = 9  # as Windows packs large folders
UTF_8_FLAG = 1 << 11
STEP = 4096  # bytes to unpack at a time, by a method whose output cannot be bounded
MOST_HELD = 32 << 20  # packed bytes of a member; nearly every song has fewer


@dataclass(frozen=True)
class Content:
    """Where a worker gets a file: at `file`, as a `member` of the zip there, or from `data`."""

    file: StoragePath | None = None
    member: str | None = None
    data: bytes = b""
    is_spooled: bool = False
    refusal: str | None = None  # why it was not unpacked

    @contextmanager
    def as_file(self, name: str) -> Iterator[Path]:
        if self.refusal:
            raise UndecodableError(name, "too large", self.refusal)
        try:
            if self.file and not self.member:
                with self.file.local_copy() as path:
                    yield path
                return
            with TemporaryDirectory(prefix="tsmnet-") as folder:
                path = Path(folder, "member")
                path.write_bytes(self.data)
                if self.file and self.member:
                    _extract(self.file, self.member, path)
                yield path
        except FileNotFoundError:
            raise UndecodableError(name, "unreadable", "it is no longer there") from None
        except RefusedError as error:  # such as one archived object among many
            raise UndecodableError(name, "unreadable", str(error)) from None


def _open_zip(archive: StoragePath) -> zipfile.ZipFile:
    """Each thread keeps its last one open: they would undo each other's read-ahead."""
    if getattr(_this_thread, "archive", None) != archive:
        _this_thread.zip, _this_thread.archive = zipfile.ZipFile(archive.open()), archive
    return cast(zipfile.ZipFile, _this_thread.zip)


def close_archives() -> None:
    """For the driver, which may meet another archive under the same name."""
    vars(_this_thread).clear()


def _extract(archive: StoragePath, member: str, path: Path) -> None:
    with path.open("wb") as target:
        target.writelines(_member_chunks(archive, member))


def _member_chunks(archive: StoragePath, member: str) -> Iterator[bytes]:
    try:
        opened = _open_zip(archive)
        with open_member(opened, opened.getinfo(member)) as source:
            yield from iter(partial(source.read, CHUNK), b"")
    except ExpansionError as error:
        raise UndecodableError(member, "too large", str(error)) from None
    except RuntimeError as error:  # it is encrypted, or packed by an unknown method
        raise UndecodableError(member, "undecodable", first_line(error)) from None
    except ARCHIVE_ERRORS as error:
        detail = f"damaged in the archive: {first_line(error)}"
        raise UndecodableError(member, "undecodable", detail) from None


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
        try:
            if member.compress_type == DEFLATE64:
                yield from map(inflate64.Inflater().inflate, iter(partial(stream.read, STEP), b""))
            else:
                with _bzip2_reader(stream, member.compress_size) as unpacked:
                    yield from iter(partial(unpacked.read, CHUNK), b"")
        except (ValueError, RuntimeError) as error:
            raise zipfile.BadZipFile(str(error)) from None


def _bzip2_reader(stream: IO[bytes], size: int) -> Any:
    """indexed_bzip2 is four times as fast, but seeks, and would take an outage for damage."""
    if size > MOST_HELD:
        return bz2.BZ2File(stream)
    return indexed_bzip2.open(io.BytesIO(stream.read()), parallelization=1)
