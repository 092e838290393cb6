"""A path in an S3 bucket. Calls wait out a short outage."""

import io
import itertools
import math
import os
import random
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any, BinaryIO, Self, TypeVar

import s3fs
import tenacity
from botocore.exceptions import NoCredentialsError

from pipelines.storage.s3_errors import (
    ExpiredError,
    PastTheEndError,
    UnsignedError,
    explain,
    explain_undeleted,
)
from tsmnet.errors import UsageError
from tsmnet.paths.base import (
    STATE_FOLDER,
    Entry,
    OutageError,
    RefusedError,
    StorageError,
    StoragePath,
)
from tsmnet.text.secrets import without_secrets

Result = TypeVar("Result")
PATIENCE_SECONDS = 90.0
QUICK_PATIENCE_SECONDS = 2.0
ROLE_PAUSES = (0.5, 1, 2, 4)  # seconds; a role's look-up can fail when many workers start
RENEWAL_PAUSES = (0, 1, 3)  # whatever renews a file of credentials may be a moment late
SIGNED = re.compile(r"(?i)[?&](x-amz-\w+|signature|[\w-]*(key|token|secret|password)\w*)=")
READ_AHEAD = 8 << 20
GLANCE, KEPT_GLANCES = 1 << 18, 64
DELETE_BATCH = 1000  # the most that S3 takes in a request


@cache
def filesystem(*, quick: bool = False, signed: bool = True) -> s3fs.S3FileSystem:
    timeouts = {"connect_timeout": 3, "read_timeout": 5 if quick else 30}
    s3 = s3fs.S3FileSystem(
        anon=not signed,
        use_listings_cache=False,
        skip_instance_cache=True,
        config_kwargs={**timeouts, "retries": {"total_max_attempts": 1}},
    )
    s3.retries = 1 if quick else 2  # `_patiently` retries instead
    return s3


class S3Path(StoragePath):
    @classmethod
    def parse(cls, url: str) -> "S3Path":
        bucket = url.removeprefix("s3://").partition("/")[0]
        if not bucket or re.search("[@:]", bucket) or SIGNED.search(url):
            raise UsageError(
                f"{without_secrets(url)}: write s3://BUCKET/PATH, with any credentials in"
                " AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            )
        return cls(url.rstrip("/"))

    @property
    def _bucket(self) -> str:
        return self.url.removeprefix("s3://").partition("/")[0]

    @property
    def _key(self) -> str:
        return self.url.removeprefix("s3://").partition("/")[2]

    @property
    def _prefix(self) -> str:
        return f"{self._key}/" if self._key else ""

    def check(self) -> None:
        arguments = {"Bucket": self._bucket, "Prefix": self._prefix, "MaxKeys": 1}
        try:
            self._patiently(lambda s3: s3.call_s3("list_objects_v2", **arguments), quick=True)
        except FileNotFoundError:
            raise StorageError(f"{self}: there is no bucket {self._bucket!r}") from None
        except RefusedError:
            with suppress(RefusedError):
                if self.stat():  # a bucket may give out its objects without listing them
                    return
            raise

    def stat(self) -> Entry | None:
        try:
            found = self._call("head_object", Key=self._key) if self._key else None
        except FileNotFoundError:
            return None
        return found and _entry(self.name, found["ContentLength"], found["ETag"])

    def is_folder(self) -> bool:
        listing = self._call("list_objects_v2", Prefix=self._prefix, MaxKeys=1)
        return bool(listing.get("Contents")) or not self._key

    def walk(self, *, hidden: bool = False, state: bool = False) -> Iterator[Entry]:
        for entry in self._listed():
            path = f"/{entry.name}"
            if hidden or "/." not in (path.replace(f"/{STATE_FOLDER}/", "/") if state else path):
                yield entry

    def files(self) -> Iterator[Entry]:
        return self._listed(Delimiter="/")

    def _listed(self, **options: str) -> Iterator[Entry]:
        # Page by page: s3fs's own listing holds a kilobyte for each of a million objects.
        while True:
            page = self._call("list_objects_v2", Prefix=self._prefix, **options)
            for found in page.get("Contents", ()):
                name = found["Key"][len(self._prefix) :]
                if name and not name.endswith("/"):
                    yield _entry(name, found["Size"], found["ETag"])
            if not page.get("IsTruncated"):
                return
            options["ContinuationToken"] = page["NextContinuationToken"]

    def read(self, start: int = 0, stop: int | None = None) -> bytes:
        if start == stop:
            return b""
        span = {"start": start, "end": stop} if start or stop else {}
        try:
            return self._patiently(lambda s3: s3.cat_file(self.url, **span))
        except PastTheEndError:
            return b""

    def open(self) -> BinaryIO:
        return io.BufferedReader(_RangeReader(self.read, self._size()), READ_AHEAD)

    def glancing(self) -> Callable[[], BinaryIO]:
        """Parsers seek to and fro, and `open` would fetch most of a song anew each time."""
        size = cache(self._size)

        @lru_cache(KEPT_GLANCES)
        def piece(first: int) -> bytes:
            return self.read(first, first + GLANCE)

        def read(start: int, stop: int) -> bytes:
            first = start - start % GLANCE
            return piece(first)[start - first : stop - first] if start < stop else b""

        return lambda: io.BufferedReader(_RangeReader(read, size()))

    def _size(self) -> int:
        entry = self.stat()
        if entry is None:
            raise FileNotFoundError(2, "no such file", self.url)
        return entry.size

    @contextmanager
    def local_copy(self) -> Iterator[Path]:
        """It does not ask for the size, so a small object takes one request."""
        piece = self.read(0, READ_AHEAD)
        with self.scratch() as folder:
            copy = folder / f"copy{Path(self.name).suffix[:16]}"
            try:
                with copy.open("wb") as target:
                    while target.write(piece) == READ_AHEAD:
                        piece = self.read(target.tell(), target.tell() + READ_AHEAD)
            except OSError as error:
                raise StorageError(f"cannot copy {self} to {folder}: {error}") from None
            del piece
            yield copy

    def write(self, content: bytes) -> None:
        self._patiently(lambda s3: s3.pipe_file(self.url, content))

    def create(self, content: bytes) -> bool:
        try:
            self._patiently(lambda s3: s3.pipe_file(self.url, content, mode="create"))
        except FileExistsError:
            return self.read_if_present() == content  # ours, if a retry met the first attempt
        return True

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(prefix="tsmnet-") as folder:
            yield Path(folder)

    def publish(self, file: Path) -> Entry:
        self._patiently(lambda s3: s3.put_file(str(file), self.url))
        file.unlink()
        entry = self.stat()
        if entry is None:
            raise StorageError(f"{self} was deleted as soon as it was written")
        return entry

    def move_to(self, target: Self) -> None:
        self._patiently(lambda s3: s3.cp_file(self.url, target.url))
        self.parent.delete([self.name])

    def delete(self, names: Iterable[str]) -> None:
        keys = ({"Key": self._prefix + name} for name in names)
        while batch := list(itertools.islice(keys, DELETE_BATCH)):
            self._patiently(partial(self._delete_batch, batch))

    def _delete_batch(self, batch: list[dict[str, str]], s3: s3fs.S3FileSystem) -> None:
        """Leaves in `batch` the keys that are worth another try."""
        request = {"Objects": batch, "Quiet": True}
        answer = s3.call_s3("delete_objects", Bucket=self._bucket, Delete=request)
        errors = [error for error in answer.get("Errors", ()) if error.get("Code") != "NoSuchKey"]
        batch[:] = [{"Key": error["Key"]} for error in errors]
        if failures := [explain_undeleted(error, self) for error in errors]:
            raise min(failures, key=lambda failure: isinstance(failure, OutageError))

    def _call(self, method: str, **arguments: Any) -> Any:
        return self._patiently(lambda s3: s3.call_s3(method, Bucket=self._bucket, **arguments))

    def _patiently(
        self, call: Callable[[s3fs.S3FileSystem], Result], *, quick: bool = False
    ) -> Result:
        """A client keeps what its one look for credentials found, so a new client looks again."""
        patience = QUICK_PATIENCE_SECONDS if quick else PATIENCE_SECONDS
        despite_outages = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(OutageError),
            wait=tenacity.wait_exponential(0.25, max=5),
            stop=tenacity.stop_before_delay(patience),
            reraise=True,
        )
        with_new_clients = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type((UnsignedError, ExpiredError)),
            # At random, or all workers would ask at once.
            wait=lambda state: _pause_before_a_new_look(state) * random.uniform(0.5, 1.5),
            stop=lambda state: math.isinf(_pause_before_a_new_look(state)),
            before=lambda state: filesystem.cache_clear() if state.attempt_number > 1 else None,
            reraise=True,
        )
        return with_new_clients(despite_outages, self._once, call, quick=quick)

    def _once(
        self, call: Callable[[s3fs.S3FileSystem], Result], *, quick: bool, is_signed: bool = True
    ) -> Result:
        try:
            return call(filesystem(quick=quick, signed=is_signed))
        except Exception as error:  # aiohttp, botocore and s3fs each have their own types
            if not (is_signed and isinstance(error, NoCredentialsError)):
                raise explain(error, self, is_signed=is_signed) from None
        return self._once(call, quick=quick, is_signed=False)  # a public bucket needs none


def _pause_before_a_new_look(state: tenacity.RetryCallState) -> float:
    """Infinite at the last. Without a role nothing is waited for, but a file may have changed."""
    has_no_role = os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true"
    is_expired = state.outcome and isinstance(state.outcome.exception(), ExpiredError)
    pauses = RENEWAL_PAUSES if is_expired else (0,) if has_no_role else ROLE_PAUSES
    return pauses[state.attempt_number - 1] if state.attempt_number <= len(pauses) else math.inf


def _entry(name: str, size: int, etag: str) -> Entry:
    return Entry(name, size, f"{size}-" + etag.strip('"'))


class _RangeReader(io.RawIOBase):
    """Each read is a request of its own, so a stream that lasts hours survives an outage."""

    def __init__(self, read: Callable[[int, int], bytes], size: int) -> None:
        self._read = read
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(0, (0, self._position, self._size)[whence] + offset)
        return self._position

    def readinto(self, buffer: Any) -> int:
        stop = max(self._position, min(self._position + len(buffer), self._size))
        content = self._read(self._position, stop)
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)
