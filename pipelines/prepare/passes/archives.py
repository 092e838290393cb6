"""Archives that lie inside a SOURCE folder: zips, WebDataset's tars and Parquet files."""

import posixpath
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from pipelines.data.archives import DamagedArchiveError
from pipelines.prepare.passes.segments import Recording, identity
from pipelines.prepare.source.inputs import (
    ARCHIVE_NAME,
    Input,
    is_named_as_archive,
    is_worth_trying,
    list_archive,
)
from pipelines.prepare.source.label_files import may_hold_labels, read_content
from pipelines.prepare.source.parquet_audio import NO_CONTENT, list_parquet
from pipelines.prepare.source.records import Source
from pipelines.prepare.source.skips import Skip
from pipelines.storage import StoragePath
from pipelines.storage.tables import storable
from pipelines.work.ledger import Row
from tsmnet.audio.names import is_named_as_audio, suffix
from tsmnet.errors import TsmnetError
from tsmnet.paths.base import RefusedError

LARGEST_LABEL = 256  # bytes; too few for a sound, and WebDataset has such a file for each


def list_members(file: StoragePath, spool: StoragePath) -> Iterator[Input]:
    if suffix(file.name) == ".parquet":
        yield from list_parquet(file)
    elif listing := list_archive(file, spool):
        yield from listing.inputs
    elif (head := file.read(0, 512)).strip(b"\0") or not head:  # an empty tar is all zeros
        raise DamagedArchiveError(f"{file} is not a zip or tar archive")


def member_name(archive: str, member: str) -> str:
    return f"{archive}/{storable(member).removeprefix('./')}"


def outer_name(name: str) -> str:
    """The file of SOURCE that holds this recording, which is itself unless it is in an archive."""
    match = ARCHIVE_NAME.search(name)
    return name[: match.end()] if match else name


def unpacked_path(archive: str, name: str) -> str:
    """Where a member would lie if its archive were unpacked on the spot.

    So a speaker's folder is one group, however many archives it is spread over. Members without
    a folder get one that is named after the archive.
    """
    member = name.removeprefix(f"{archive}/")
    if "/" in member:
        return posixpath.join(posixpath.dirname(archive), member)
    return f"{archive[: list(ARCHIVE_NAME.finditer(archive))[-1].start()]}/{member}"


@dataclass(frozen=True)
class Archive:
    """One that is new or has changed. A worker reads it, or else the driver."""

    name: str
    file: StoragePath
    size: int
    fingerprint: str
    source: Source
    inode_stamp: int = 0
    finished: Mapping[str, str] = field(default_factory=dict)  # its members that need no work

    def recordings(
        self, spool: StoragePath, record: Callable[[Row], object]
    ) -> Iterable[Recording]:
        """The members that need work. Then `record` gets the row that lists them all."""
        members: dict[str, Row] = {}
        row: Row = {"source": self.source.key(self.name), "fingerprint": self.fingerprint}
        row |= identity(self.file, self.size, self.inode_stamp)
        label_files = list[Row]()
        try:
            for found in list_members(self.file, spool):
                name = member_name(self.name, found.name)
                if is_named_as_archive(name) or found.stamp == NO_CONTENT:
                    why = Skip.NESTED_ARCHIVE if is_named_as_archive(name) else Skip.EMPTY_ROW
                    members[name] = {"name": name, "skipped": why.name}
                elif name in members:
                    raise TsmnetError(f"{self.file} holds {found.name} twice")
                elif is_named_as_audio(name) or (
                    is_worth_trying(name) and found.size > LARGEST_LABEL
                ):
                    digest = self.source.fingerprint(found.stamp)
                    members[name] = {"name": name, "fingerprint": digest}
                    if self.finished.get(name) != digest:
                        key = self.source.key(name)
                        yield Recording(key, name, digest, found.size, found.take())
                elif may_hold_labels(name, found.size):
                    label_files.append({"name": name, "content": read_content(name, found.take())})
                else:  # too many to list
                    row["other_members"] = row.get("other_members", 0) + 1
        except DamagedArchiveError as error:
            row |= {"reason": "undecodable", "detail": storable(str(error))}
        except (FileNotFoundError, RefusedError) as error:
            row |= {"reason": "unreadable", "detail": storable(str(error))}
        record(
            row | {"segments": [], "members": list(members.values()), "label_files": label_files}
        )
