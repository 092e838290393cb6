"""Tars as streams, packed or not, and WebDataset's samples in them."""

import bz2
import gzip
import io
import itertools
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from humanize import naturalsize

from pipelines.storage import StoragePath
from tsmnet.audio.names import is_litter
from tsmnet.errors import TsmnetError, first_line

ARCHIVE_ERRORS = (
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    pa.ArrowException,
)
CHUNK = 1 << 20
# Deflate packs silence 1,032 times smaller. Only a bomb goes far beyond that.
MOST_EXPANSION, ALWAYS_ALLOWED = 1100, 64 << 20
TAR_NAME = re.compile(r"\.(?:t(gz|bz2?|xz|zst)|tar(?:\.(gz|bz2|xz|zstd?))?)$", re.IGNORECASE)
# By their first bytes. tarfile's own readers take a cut-off stream for a whole one.
UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"BZh": bz2.BZ2File,
    b"\xfd7zXZ": lzma.LZMAFile,
    # The second is how pzstd begins.
    **dict.fromkeys(
        (b"(\xb5/\xfd", b"P*M\x18"), lambda file: pa.CompressedInputStream(file, "zstd")
    ),
}
# By how their suffixes begin. Audio hardly packs, so they take their quickest levels.
PACKERS: dict[str, Callable[[Any], Any]] = {
    "": lambda file: file,
    "g": lambda file: gzip.GzipFile("", "wb", 1, file, mtime=0),
    "b": lambda file: bz2.BZ2File(file, "wb", compresslevel=1),
    "x": lambda file: lzma.LZMAFile(file, "wb", preset=0),  # noqa: SIM115
    "z": lambda file: pa.CompressedOutputStream(file, "zstd"),
}
Sample = tuple[str, dict[str, bytes]]  # its key, and its members by what follows the key's dot


class DamagedArchiveError(TsmnetError):
    """An archive cannot be read to its end."""


class ExpansionError(zipfile.BadZipFile):
    """The archive is sound, but asks for too much."""


def check_expansion(name: str, size: int, packed: int) -> None:
    if size > max(ALWAYS_ALLOWED, MOST_EXPANSION * packed):
        raise ExpansionError(
            f"{name} would expand to {naturalsize(size)}, over {MOST_EXPANSION:,} times its size"
        )


@contextmanager
def explained(archive: StoragePath) -> Iterator[None]:
    try:
        yield
    except ExpansionError as error:
        raise DamagedArchiveError(f"{archive}: {error}") from None
    except ARCHIVE_ERRORS as error:
        raise DamagedArchiveError(f"{archive} is damaged or cut off: {first_line(error)}") from None


def tar_members(source: StoragePath) -> Iterator[tuple[str, tarfile.TarInfo, IO[bytes]]]:
    """Each file that is no litter, with its name. Its stream lasts until the next is taken."""
    with explained(source), source.open() as file:
        head, packed, _ = file.read(8), file.seek(0, io.SEEK_END), file.seek(0)
        unpackers = (one for start, one in UNPACKERS.items() if head.startswith(start))
        stream: Any = next(unpackers, lambda plain: plain)(file)
        with tarfile.open(fileobj=stream, mode="r|", bufsize=1 << 16) as archive:
            while member := archive.next():
                _forget_members(archive)
                check_expansion(member.name, member.offset_data + member.size, packed)
                name = member.name.removeprefix("./")
                if (
                    member.isfile()
                    and not is_litter(name)
                    and (data := archive.extractfile(member))
                ):
                    yield name, member, data
            # tarfile takes a header that is damaged or missing for the end of the archive.
            if not _ends_properly(archive):
                raise tarfile.ReadError(f"no header or end mark at byte {archive.offset:,}")
        while stream.read(CHUNK):  # gzip's checksum is at the very end
            pass


def split_key(name: str) -> tuple[str, str]:
    """As WebDataset does: a key ends at the first dot of the base name."""
    folder, slash, base = name.rpartition("/")
    key, _, kind = base.partition(".")
    return folder + slash + key, kind


def tar_samples(source: StoragePath) -> Iterator[Sample]:
    with explained(source):
        members = ((*split_key(name), data.read()) for name, _, data in tar_members(source))
        for key, group in itertools.groupby(members, lambda member: member[0]):
            yield key, {kind: content for _, kind, content in group}


@contextmanager
def tar_writer(path: Path, name: str) -> Iterator[Callable[[str, bytes], int]]:
    """Packed as `name` says. The function adds a member, and gives the offset of its content."""

    def add(member: str, content: bytes) -> int:
        header = tarfile.TarInfo(member)
        header.size = len(content)
        archive.addfile(header, io.BytesIO(content))
        _forget_members(archive)
        return int(archive.offset - len(content) - -len(content) % tarfile.BLOCKSIZE)

    found = TAR_NAME.search(name)
    pack = PACKERS[((found and (found[1] or found[2])) or "")[:1].lower()]
    with path.open("wb") as file, pack(file) as stream, tarfile.open(None, "w|", stream) as archive:
        yield add


def _forget_members(archive: Any) -> None:
    """tarfile keeps every header, also of a stream."""
    archive.members.clear()


def _ends_properly(archive: tarfile.TarFile) -> bool:
    """Whether zeros, and nothing else, follow the block at which reading stopped."""
    rest: Any = archive.fileobj
    if rest.tell() < archive.offset + tarfile.BLOCKSIZE:
        return False
    return not any(chunk.strip(b"\0") for chunk in iter(partial(rest.read, CHUNK), b""))
