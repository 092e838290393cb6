"""Local folders and S3 prefixes behind one interface."""

import re
from pathlib import Path

from pipelines.environment import is_submitted_job
from tsmnet.errors import UsageError
from tsmnet.paths.aliases import as_named
from tsmnet.paths.base import STATE_FOLDER, Entry, StorageError, StoragePath
from tsmnet.paths.local import LocalPath
from tsmnet.text.secrets import without_secrets

__all__ = [
    "Entry",
    "LocalPath",
    "StorageError",
    "StoragePath",
    "is_local",
    "lease_file",
    "output_path",
    "path_at",
    "storage_path",
]


def storage_path(location: str | Path) -> StoragePath:
    """A path or an `s3://` URL, in a form that means the same to every worker."""
    text = str(location)
    if not text:
        raise UsageError("a path is empty")
    if text.startswith("s3://"):
        from pipelines.storage.s3 import S3Path

        return S3Path.parse(text)
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", text):
        raise UsageError(f"{without_secrets(text)}: only local paths and s3:// are supported")
    return LocalPath.of(as_named(text))


def is_local(url: str) -> bool:
    return not url.startswith("s3://")


def path_at(url: str) -> StoragePath:
    """The path that has this `url`. Unlike `storage_path`, it asks the disk nothing."""
    return LocalPath(url) if is_local(url) else storage_path(url)


def output_path(location: str) -> StoragePath:
    """`storage_path` for results, which must outlast the job."""
    found = storage_path(location)
    is_relative = isinstance(found, LocalPath) and not Path(location).expanduser().is_absolute()
    if is_relative and is_submitted_job():
        raise UsageError(
            f"{location}: a submitted job runs in a temporary folder, and a relative path would"
            " vanish with it; give an s3:// URL or an absolute path"
        )
    found.check()
    return found


def lease_file(destination: StoragePath) -> StoragePath:
    """It is there for as long as a job writes to the destination."""
    return destination / STATE_FOLDER / "lease.json"
