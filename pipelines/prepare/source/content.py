"""How a worker gets at one input file, which may be inside an archive."""

import lzma
import tarfile
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast

import pyarrow as pa

from pipelines.prepare.source.zips import CHUNK, ExpansionError, open_member
from pipelines.storage import StoragePath
from tsmnet.audio.read.decode import UndecodableError
from tsmnet.errors import first_line
from tsmnet.paths.base import RefusedError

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
_this_thread = threading.local()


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
