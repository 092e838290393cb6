"""What the ledger and the destination say of each output. Only a file in doubt is read."""

import os
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from pipelines.catalog.items import CatalogItem
from pipelines.catalog.planning.fingerprints import JobSettings, output_fingerprint
from pipelines.catalog.records import Status
from pipelines.storage import Entry, LocalPath, StoragePath, is_local, path_at
from pipelines.storage.digests import (
    Recorded,
    replaced,
    sampled_digest,
    side_by_side,
    whole_digest,
)
from pipelines.storage.tables import ROWS_AT_A_TIME, storable
from pipelines.work.ledger import Ledger


class OutputState(Enum):
    ABSENT = auto()
    FOREIGN = auto()  # a file that the ledger does not vouch for
    CONTESTED = auto()  # ours, but made from another source
    OUTDATED = auto()
    UP_TO_DATE = auto()
    NOT_AUDIO = auto()


class _Elsewhere(NamedTuple):
    """A row of the ledger whose source has another path than the one that is wanted now."""

    source: str
    digest: str | None
    has_same_stamp: bool


class OutputStates:
    """By position in `items`, in arrays: an object for each of a million rows is too large."""

    def __init__(
        self,
        items: list[CatalogItem],
        ledger: Ledger,
        destination: StoragePath,
        settings: Sequence[JobSettings],
    ) -> None:
        """An output that was made with any of these `settings` is current."""
        self._items, self._ledger, self._destination = items, ledger, destination
        self._key = key = destination.name_key()
        self._positions = {key(storable(item.output)): at for at, item in enumerate(items)}
        self.of = [OutputState.ABSENT] * len(items)
        self.makers = bytearray(len(items))  # the number of its settings, from 1; 0 if outdated
        self.outdated = dict[int, Entry]()  # what is there now
        self.elsewhere = dict[int, _Elsewhere]()
        self.unproven = set[int]()  # touched since a release that recorded no digest wrote it
        self.replaced_sources = set[int]()
        self.amendments = defaultdict[str, dict[str, Any]](dict)  # by column, then by output
        self._sizes = array("q", [-1]) * len(items)
        self._stamp_hashes = array("q", [0]) * len(items)
        self._inode_stamps = array("q", [0]) * len(items)
        self._serials = array("q", [-1]) * len(items)
        self._was_publishing = bytearray(len(items))
        self._touched_sources = dict[int, str]()  # with the digests that they had
        self._read_ledger(settings)
        self._check_outputs(self._compare(destination.walk(hidden=True)))
        self._settle_owners()
        self._check_sources()

    def _rows(self, *columns: str) -> Iterator[tuple[Any, ...]]:
        """A position, and these columns. Of several rows for one, the last counts."""
        table = self._ledger.load(["output", "serial", *columns])
        for batch in table.to_batches(ROWS_AT_A_TIME):
            for output, serial, *values in zip(*batch.to_pydict().values(), strict=True):
                # Where letter case is ignored, one file can have a row for each spelling.
                at = self._positions.get(self._key(output))
                if at is not None and serial >= self._serials[at]:
                    self._serials[at] = serial
                    yield at, *values

    def _read_ledger(self, settings: Sequence[JobSettings]) -> None:
        columns = ["source", "source_digest", "source_inode_stamp", "fingerprint", "status"]
        rows = self._rows(*columns, "output_size", "output_stamp", "output_inode_stamp")
        for at, source, digest, source_inode, recorded, status, size, stamp, inode in rows:
            item = self._items[at]
            self.of[at] = OutputState.ABSENT
            self.elsewhere.pop(at, None)
            self._touched_sources.pop(at, None)
            self._sizes[at] = -1 if size is None else size
            self._stamp_hashes[at], self._inode_stamps[at] = hash(stamp), inode or 0
            self._was_publishing[at] = status == Status.PUBLISHING
            maker = _maker(item, recorded, settings)
            self.makers[at] = maker if status == Status.DONE else 0
            is_touched = item.inode_stamp != (source_inode or 0)
            if source != storable(item.source):
                self.elsewhere[at] = _Elsewhere(source, digest, bool(maker))
            elif maker and status == Status.SKIPPED and not (is_touched and source_inode):
                self.of[at] = OutputState.NOT_AUDIO
            elif is_touched and digest:
                self._touched_sources[at] = digest

    def _compare(self, present: Iterable[Entry]) -> dict[int, Entry]:
        """Returns the outputs that have their size, but were touched or copied."""
        touched = {}
        for entry in present:
            at = self._positions.get(self._key(storable(entry.name)))
            if at is None or self.of[at] is OutputState.NOT_AUDIO:
                continue
            has_size = entry.size == self._sizes[at]
            has_stamp = hash(entry.stamp) == self._stamp_hashes[at]
            if has_stamp and self._inode_stamps[at] in (0, entry.inode_stamp):
                self._accept(at, entry)
            else:
                self.of[at] = OutputState.FOREIGN
                if has_size or has_stamp:
                    touched[at] = entry
        return touched

    def _accept(self, at: int, entry: Entry) -> None:
        if self.makers[at] and entry.size == self._sizes[at]:
            self.of[at] = OutputState.UP_TO_DATE
        else:
            self._outdate(at, entry)

    def _outdate(self, at: int, entry: Entry) -> None:
        self.of[at], self.outdated[at] = OutputState.OUTDATED, entry._replace(name="")

    def _check_outputs(self, touched: dict[int, Entry]) -> None:
        rows = self._rows("output_digest") if touched else ()
        recorded = {at: digest for at, digest in rows if at in touched}
        known = [at for at in touched if recorded[at]]
        found = side_by_side(lambda at: whole_digest(self._destination / touched[at].name), known)
        for at, digest in zip(known, found, strict=True):
            if digest == recorded[at]:
                self._accept(at, entry := touched[at])
                self._amend(at, output_stamp=entry.stamp, output_inode_stamp=entry.inode_stamp)
        for at, entry in touched.items():
            if recorded[at]:
                continue
            # A job that was killed while publishing recorded the size, but not yet the stamp.
            if self._was_publishing[at] or hash(entry.stamp) == self._stamp_hashes[at]:
                self._accept(at, entry)
            elif self.makers[at]:
                self.of[at] = OutputState.UP_TO_DATE
                self.unproven.add(at)

    def _settle_owners(self) -> None:
        """Tells a source that has only moved from another one."""
        ours = (OutputState.UP_TO_DATE, OutputState.OUTDATED)
        doubtful = [at for at in self.elsewhere if self.of[at] in ours]
        for at, has_moved in zip(doubtful, side_by_side(self._has_moved, doubtful), strict=True):
            item = self._items[at]
            if not has_moved:
                self.of[at] = OutputState.FOREIGN if at in self.unproven else OutputState.CONTESTED
            elif self.of[at] is OutputState.UP_TO_DATE:
                self._amend(at, source=storable(item.source), source_inode_stamp=item.inode_stamp)

    def _has_moved(self, at: int) -> bool:
        item, (earlier, digest, has_same_stamp) = self._items[at], self.elsewhere[at]
        if item.stamp is None:
            return False
        if has_same_stamp and not is_local(item.source):
            return True  # an ETag is of the content, which a size and a time are not
        # Version 1 recorded no digest.
        if digest is None and is_local(earlier) and os.path.isfile(earlier):
            digest = sampled_digest(LocalPath(earlier), os.path.getsize(earlier))
        if digest is None:
            return has_same_stamp
        return sampled_digest(path_at(item.source), item.size) == digest

    def _check_sources(self) -> None:
        """Files of one size and time may have swapped names."""
        items = self._items
        doubtful = [at for at in self._touched_sources if self.of[at] is OutputState.UP_TO_DATE]
        files = {
            Recorded(path_at(items[at].source), items[at].size, self._touched_sources[at])
            for at in doubtful
        }
        others = {file.url for file in replaced(list(files))}
        for at in doubtful:
            if items[at].source not in others:
                self._amend(at, source_inode_stamp=items[at].inode_stamp)
        for at, item in enumerate(items) if others else ():
            album = item.place.tracks[: item.place.stop] if item.place else ()
            inputs = [item, *item.follows, *album]
            if self.of[at] is OutputState.UP_TO_DATE and any(
                one.source in others for one in inputs
            ):
                self.replaced_sources.add(at)
                entry = (self._destination / item.output).stat()
                if entry and at not in self.unproven:
                    self._outdate(at, entry)
                else:
                    self.of[at] = OutputState.FOREIGN if entry else OutputState.ABSENT

    def _amend(self, at: int, **values: object) -> None:
        for column, value in values.items():
            self.amendments[column][storable(self._items[at].output)] = value


def _maker(item: CatalogItem, recorded: str, settings: Sequence[JobSettings]) -> int:
    for number, one in enumerate(settings, 1):
        if recorded == output_fingerprint(item, one):
            return number
    return 0
