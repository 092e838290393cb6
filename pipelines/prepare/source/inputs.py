"""Lists the files of a folder or an archive, without unpacking it."""

import io
import re
import shutil
import tarfile
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import IO

from pipelines.data.archives import (
    ARCHIVE_ERRORS,
    CHUNK,
    UNPACKERS,
    ExpansionError,
    explained,
    tar_members,
)
from pipelines.prepare.source.content import Content, member_path, open_member
from pipelines.prepare.source.skips import is_last_zip_part, is_named_as_part, joining_command
from pipelines.storage import Entry, StoragePath
from tsmnet.audio.names import (
    HEAD,
    OTHER_SUFFIXES,
    is_litter,
    is_named_as_audio,
    suffix,
    suffix_by_content,
    without_suffix,
)
from tsmnet.errors import TsmnetError

LARGEST_IN_MEMORY = 128 << 20
LARGEST_ZIP_INDEX = 64 << 20
ARCHIVE_NAME = re.compile(
    r"\.(zip|parquet|t(gz|bz2?|xz|zst)|tar(\.(gz|bz2|xz|zstd?))?)(?=/|$)", re.IGNORECASE
)
UNREAD_ARCHIVES = (".7z", ".rar", ".zst", ".arrow", ".gz", ".bz2", ".xz")


@dataclass(frozen=True)
class Input:
    name: str
    size: int
    stamp: str
    take: Callable[[], Content]  # to be called before the next input is listed
    inode_stamp: int = 0

    @classmethod
    def of(cls, file: StoragePath, entry: Entry) -> "Input":
        return cls(entry.name, entry.size, entry.stamp, partial(Content, file), entry.inode_stamp)


@dataclass(frozen=True)
class Listing:
    """The files of a SOURCE that are not litter."""

    inputs: Iterator[Input]
    is_stream: bool = False  # they come from a stream that is read once
    folder: StoragePath | None = None  # where they lie; None for the members of an archive


def is_worth_trying(name: str) -> bool:
    """As audio. A catalog goes by the same rule: only a name of another kind rules a file out."""
    is_other = suffix(name) in OTHER_SUFFIXES or suffix(name) in UNREAD_ARCHIVES
    return is_named_as_audio(name) or not (
        is_other or is_named_as_archive(name) or is_named_as_part(name)
    )


def is_named_as_archive(name: str) -> bool:
    return any(match.end() == len(name) for match in ARCHIVE_NAME.finditer(name))


def list_inputs(source: StoragePath, spool: StoragePath, *, only_here: bool = False) -> Listing:
    """`only_here` says that workers cannot reach the source; large members then go to `spool`."""
    if entry := source.stat():
        if is_named_as_part(source.name) or is_last_zip_part(source, entry.size):
            command = joining_command(source.name)
            raise TsmnetError(f"{source} is one part of an archive; join them there: {command}")
        if listing := list_archive(source, spool, only_here=only_here):
            return listing
        if not is_worth_trying(source.name) and suffix(source.name) != ".parquet":
            raise TsmnetError(
                f"{source} is not a folder, a zip or tar archive, a Parquet file or an audio file"
            )
        return Listing(iter([Input.of(source, entry)]), folder=source.parent)
    if not source.is_folder():
        raise TsmnetError(f"{source}: no such file or folder")
    entries = (entry for entry in source.walk() if not is_litter(entry.name))
    inputs = (Input.of(source / entry.name, entry) for entry in entries)
    return Listing(inputs, folder=source)


def list_archive(
    file: StoragePath, spool: StoragePath, *, only_here: bool = False
) -> Listing | None:
    """None if its content is neither a zip nor a tar."""
    head = file.read(0, 512)
    if head.startswith(b"PK"):
        with explained(file):
            return Listing(*_zip_inputs(file, spool, only_here=only_here))
    if head.startswith(tuple(UNPACKERS)) or head[257:262] == b"ustar":
        return Listing(_tar_inputs(file, spool), is_stream=True)
    return None


def _members(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    by_name = {member_path(member): member for member in archive.infolist()}
    files = ((name, member) for name, member in by_name.items() if not name.endswith("/"))
    members = (member for name, member in files if not is_litter(name.removeprefix("./")))
    return sorted(members, key=lambda member: member.header_offset)


def _is_telling(name: str) -> bool:
    return is_named_as_audio(name) or suffix(name) in OTHER_SUFFIXES or is_named_as_archive(name)


def _zip_name(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> str:
    """Audio under a name that does not say so gets its format's suffix."""
    if not _is_telling(name := member_path(member)):
        with suppress(*ARCHIVE_ERRORS), open_member(archive, member) as stream:
            return name + suffix_by_content(stream.read(HEAD))
    return name


def _zip_input(name: str, member: zipfile.ZipInfo, take: Callable[[], Content]) -> Input:
    return Input(name, member.file_size, f"{member.file_size}-{member.CRC}", take)


def _zip_inputs(
    source: StoragePath, spool: StoragePath, *, only_here: bool
) -> tuple[Iterator[Input], bool]:
    with source.open() as file:
        archive = zipfile.ZipFile(file)
        members = {_zip_name(archive, member): member for member in _members(archive)}
    inner = [member for name, member in members.items() if suffix(name) == ".zip"]
    if len(inner) == 1 and not any(map(is_named_as_audio, members)):
        return _streamed_zip(source, inner[0], spool), True
    if only_here:
        return _streamed_zip(source, None, spool), True
    pairs = members.items()
    return (_zip_input(name, m, partial(Content, source, m.filename)) for name, m in pairs), False


def _streamed_zip(
    source: StoragePath, inner: zipfile.ZipInfo | None, spool: StoragePath
) -> Iterator[Input]:
    def take(member: zipfile.ZipInfo) -> Content:
        with explained(source):
            try:
                with open_member(archive, member) as stream:
                    return _taken(stream, member.file_size, spool)
            except ExpansionError as error:
                return Content(refusal=str(error))

    with explained(source), source.open() as file:
        archive = zipfile.ZipFile(file)
        if inner:
            archive = zipfile.ZipFile(_InnerZip(open_member(archive, inner), inner.file_size))
        for member in _members(archive):
            # In an inner zip, a look at each member would mean starting over.
            name = member_path(member) if inner else _zip_name(archive, member)
            yield _zip_input(name, member, partial(take, member))


def _tar_inputs(source: StoragePath, spool: StoragePath) -> Iterator[Input]:
    """A tar may hold a name several times. Each other content is kept, under a numbered name."""
    seen = dict[str, list[str]]()
    for name, member, data in tar_members(source):
        stamp = f"{member.size}-{member.mtime}"
        if member.size <= LARGEST_IN_MEMORY:
            with explained(source):
                content = data.read()
            stamp, data = f"{member.size}-{zlib.crc32(content)}", io.BytesIO(content)
            name += "" if _is_telling(name) else suffix_by_content(content[:HEAD])
        stamps = seen.setdefault(name, [])
        if stamp in stamps:
            continue  # the same member again
        stamps.append(stamp)
        if len(stamps) > 1:
            name = f"{without_suffix(name)}~{len(stamps)}{suffix(name)}"
        yield Input(name, member.size, stamp, partial(_take_from, source, data, member, spool))


def _take_from(
    source: StoragePath, data: IO[bytes], member: tarfile.TarInfo, spool: StoragePath
) -> Content:
    with explained(source):
        return _taken(data, member.size, spool)


def _taken(stream: IO[bytes], size: int, spool: StoragePath) -> Content:
    if size <= LARGEST_IN_MEMORY:
        return Content(data=stream.read())
    spooled = spool / uuid.uuid4().hex
    with spool.scratch() as folder:
        with (folder / "member").open("wb") as file:
            shutil.copyfileobj(stream, file, CHUNK)
        spooled.publish(folder / "member")
    return Content(spooled, is_spooled=True)


class _InnerZip(io.RawIOBase):
    """A zip inside a zip. Seeking back in it starts over, so its index is kept in memory."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream = stream
        self._size = size
        self._position = 0
        self._tail_start = stream.seek(max(0, size - LARGEST_ZIP_INDEX))
        self._tail = stream.read()

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(0, (0, self._position, self._size)[whence] + offset)
        return self._position

    def read(self, size: int = -1) -> bytes:
        start = self._position
        stop = self._position = self._size if size < 0 else min(start + size, self._size)
        before = b""
        if start < self._tail_start:
            self._stream.seek(start)
            before = self._stream.read(min(stop, self._tail_start) - start)
        return (
            before + self._tail[max(0, start - self._tail_start) : max(0, stop - self._tail_start)]
        )
