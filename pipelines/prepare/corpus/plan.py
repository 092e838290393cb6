"""Goes through a SOURCE: which recordings it has, and which of them need decoding."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow.compute as pc

from pipelines.console import note
from pipelines.data.corpus import MANIFEST_FILE, REJECTS_FILE, SPLITS, STATE_FILE
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.prepare.passes.archives import Archive, unpacked_path
from pipelines.prepare.passes.segments import NOT_AUDIO, Recording
from pipelines.prepare.passes.shards import SHARD_NAME
from pipelines.prepare.request import Request
from pipelines.prepare.source.content import Content
from pipelines.prepare.source.inputs import (
    UNREAD_ARCHIVES,
    Input,
    Listing,
    is_named_as_archive,
    is_worth_trying,
)
from pipelines.prepare.source.label_files import LabelFiles, may_hold_labels
from pipelines.prepare.source.layouts import Labels
from pipelines.prepare.source.records import Source
from pipelines.prepare.source.selection import is_selected
from pipelines.prepare.source.skips import (
    PART,
    Skip,
    Skipped,
    describe_skipped,
    is_last_zip_part,
    is_named_as_part,
)
from pipelines.prepare.source.splits import in_named_split, named_split
from pipelines.storage import StoragePath
from pipelines.storage.digests import Recorded, replaced, sampled_digest
from pipelines.storage.tables import storable
from pipelines.work.ledger import Row
from tsmnet.audio.names import is_named_as_audio, suffix
from tsmnet.errors import TsmnetError
from tsmnet.paths.base import BROKEN_LINK, RefusedError

STRANGERS_BEFORE_GIVING_UP = 20  # in a stream, whose remainder may take an hour to read
CORPUS_FILE = re.compile(
    rf"(?P<folder>.*/)?(({'|'.join(SPLITS)})/{SHARD_NAME.pattern}|{MANIFEST_FILE}|{REJECTS_FILE})",
    re.DOTALL,
)


@dataclass
class Planner:
    request: Request
    space: Workspace
    source: Source
    listing: Listing
    labels: dict[str, Labels] = field(default_factory=dict)  # of every recording, by name
    skipped: dict[Skip, Skipped] = field(default_factory=dict)
    pending: list[Archive] = field(default_factory=list)  # archives that have to be read
    archives: set[str] = field(default_factory=set)  # all of them
    # For the ledger, by column and key: of files that were touched, and are unchanged.
    amendments: dict[str, dict[str, Any]] = field(default_factory=lambda: defaultdict(dict))
    example: str | None = None  # of what SOURCE holds

    def __post_init__(self) -> None:
        root = f"{(self.listing.folder or self.request.source).url}/"
        self.label_files = LabelFiles(self.request.layout.corpus, root)

    def recordings(self) -> Iterator[Recording]:
        """Those outside archives that need decoding. The fields are complete once this ends."""
        finished = self.space.finished_inputs(self.source)
        tops = set[str | None]()
        seemingly_done = dict[str, Input]()
        for found in self.listing.inputs:
            name = storable(found.name)
            top, slash, _ = name.removeprefix("./").partition("/")
            tops.add(top if slash else None)
            if self._is_hopeless():
                break
            is_recording = self._admit(name, found)
            if not (is_recording or name in self.archives):
                continue
            if finished.get(name) != self.source.fingerprint(found.stamp):
                yield from [self._recording(name, found)] if is_recording else ()
            elif found.inode_stamp:
                seemingly_done[name] = found
        for name in self._replaced(seemingly_done):
            del finished[name]
            if name not in self.archives:
                yield self._recording(name, seemingly_done[name])
        self._drop_finished_archives(finished)
        if not self.listing.folder:
            self._ignore_top_folder(tops.pop() if len(tops) == 1 else None)

    def admit_members(self, archive: str, row: Row) -> None:
        for file in row["label_files"] or ():
            is_lost = "it cannot be read" if file["content"] is None else None
            self.label_files.files[file["name"]] = Content(data=file["content"], refusal=is_lost)
        for member in row["members"]:
            if member.get("skipped"):
                self._skip(Skip[member["skipped"]], member["name"])
            else:
                path = unpacked_path(archive, member["name"])
                self._label(member["name"], self.request.layout.labels_by_path(path))

    def admit_archives(self) -> list[Row]:
        """Once all have been read, takes their members from the ledger; returns the damaged."""
        rejects = []
        for name, row in self.space.archive_rows(self.source, self.archives).items():
            self.admit_members(name, row)
            if others := row["other_members"]:
                self._skip(Skip.OTHER_KIND, f"those in {name}", others)
            if row["reason"]:
                rejects.append({"source": name, "reason": row["reason"], "detail": row["detail"]})
            elif not row["members"]:
                self._skip(Skip.EMPTY_ARCHIVE, name)
        return rejects

    def attach_labels(self) -> None:
        """Once all files are known. It also drops the recordings that `--where` leaves out."""
        for name, rows in self.label_files.rows(self.labels).items():
            self.labels[name] = replace(self.labels[name], rows=rows)
        for name in sorted(self.label_files.unused):
            self._skip(Skip.OTHER_KIND, name)
        for name in [*self.labels] if self.request.where else ():
            if not is_selected(self.labels[name], self.request.where):
                del self.labels[name]
                self._skip(Skip.NOT_SELECTED, name)
        if problems := self.label_files.problems:
            more = f" and {len(problems) - 1:,} more" * (len(problems) > 1)
            note(f"warning: some labels are left out: {problems[0]}{more}")

    def with_finished_members(self, archives: list[Archive]) -> list[Archive]:
        """As the ledger has them now."""
        return self._with_members(archives, self.space.finished_inputs(self.source))

    def _recording(self, name: str, found: Input) -> Recording:
        key, digest = self.source.key(name), self.source.fingerprint(found.stamp)
        return Recording(key, name, digest, found.size, found.take(), found.inode_stamp)

    def _replaced(self, inputs: dict[str, Input]) -> list[str]:
        """Files of one size and time may have swapped names. Only touched ones are read."""
        if not inputs or not (folder := self.listing.folder):
            return []
        names = {self.source.key(name): name for name in inputs}
        rows = self.space.ledger.load(["source", "inode_stamp", "source_digest"])
        touched = dict[str, Recorded]()
        for key, inode_stamp, digest in zip(*rows.to_pydict().values(), strict=True):
            if key in names and (found := inputs[names[key]]).inode_stamp != inode_stamp:
                touched[key] = Recorded(folder / found.name, found.size, digest)
        others = replaced([one for one in touched.values() if one.digest])
        for key, (file, size, digest) in touched.items():
            if file not in others:
                self.amendments["inode_stamp"][key] = inputs[names[key]].inode_stamp
                self.amendments["source_digest"][key] = digest or sampled_digest(file, size)
        return [names[key] for key, one in touched.items() if one.file in others]

    def _admit(self, name: str, found: Input) -> bool:
        """Whether this is a recording of the corpus."""
        layout = self.request.layout
        is_audio = is_named_as_audio(name)
        if self.example is None or (is_audio and not is_named_as_audio(self.example)):
            self.example = name
        is_tried = (
            layout.corpus == "folder" and is_worth_trying(name) and found.stamp != BROKEN_LINK
        )
        if not (is_audio or is_tried):
            self._consider_other(name, found)
        elif (labels := layout.labels(name)) is None:
            self._skip(Skip.STRANGER, name)
        elif layout.is_other_microphone(name):
            self._skip(Skip.OTHER_MICROPHONE, name)
        elif layout.corpus == "fma" and not is_selected(labels, self.request.where):
            self._skip(Skip.NOT_SELECTED, name)  # known so early that it is never decoded
        else:
            self._label(name, labels)
            return True
        return False

    def _consider_other(self, name: str, found: Input) -> None:
        folder = self.listing.folder
        if found.stamp == BROKEN_LINK:
            self._skip(Skip.BROKEN_LINK, name)
        elif is_named_as_part(name) or (folder and self._is_last_part(folder / found.name, found)):
            self._skip(Skip.PART if PART.fullmatch(name) else Skip.ZIP_PART, name)
        elif self._is_label_file(name, found):
            self.label_files.files[name] = found.take()
        elif not is_named_as_archive(name):
            is_archive = suffix(name) in UNREAD_ARCHIVES
            if not (folder and self.request.destination / STATE_FILE == folder / found.name):
                self._skip(Skip.UNKNOWN_ARCHIVE if is_archive else Skip.OTHER_KIND, name)
        elif folder is None:
            self._skip(Skip.NESTED_ARCHIVE, name)
        elif corpus := self._corpus_of(folder / found.name):
            if corpus != self.request.destination:
                self._skip(Skip.OTHER_CORPUS, name)
        elif self.request.layout.corpus != "folder":  # it is likely to lie there unpacked as well
            self._skip(Skip.UNOPENED_ARCHIVE, name)
        else:
            digest = self.source.fingerprint(found.stamp)
            self.archives.add(name)
            file, inode_stamp = folder / found.name, found.inode_stamp
            self.pending.append(Archive(name, file, found.size, digest, self.source, inode_stamp))

    def _is_label_file(self, name: str, found: Input) -> bool:
        is_ours = name.rpartition("/")[2] == STATE_FILE
        return not is_ours and may_hold_labels(name, found.size, self.request.layout.corpus)

    def _is_last_part(self, file: StoragePath, found: Input) -> bool:
        with suppress(OSError, RefusedError):  # reading it will say why
            return is_last_zip_part(file, found.size)
        return False

    def _corpus_of(self, file: StoragePath) -> StoragePath | None:
        """The prepared corpus inside SOURCE, or DEST, that this file is a part of."""
        if not (match := CORPUS_FILE.fullmatch(file.url)):
            return None
        corpus = replace(file, url=match["folder"].rstrip("/"))
        is_inside = corpus.below(self.request.source) and (corpus / STATE_FILE).stat()
        return corpus if corpus == self.request.destination or is_inside else None

    def _is_hopeless(self) -> bool:
        strangers = self.skipped[Skip.STRANGER].number if Skip.STRANGER in self.skipped else 0
        return self.listing.is_stream and not self.labels and strangers > STRANGERS_BEFORE_GIVING_UP

    def _drop_finished_archives(self, finished: dict[str, str]) -> None:
        rows = self.space.archive_rows(self.source, self.archives)

        def is_finished(archive: Archive) -> bool:
            is_same = finished.get(archive.name) == archive.fingerprint
            return (
                is_same
                and rows[archive.name]["label_files"] is not None
                and all(
                    member["skipped"] or finished.get(member["name"]) == member["fingerprint"]
                    for member in rows[archive.name]["members"]
                )
            )

        self.pending = self._with_members([a for a in self.pending if not is_finished(a)], finished)

    def _with_members(self, archives: list[Archive], finished: dict[str, str]) -> list[Archive]:
        members: dict[str, dict[str, str]] = {archive.name: {} for archive in archives}
        for name, digest in finished.items() if archives else ():
            for slash in re.finditer("/", name):
                if name[: slash.start()] in members:
                    members[name[: slash.start()]][name] = digest
        return [replace(archive, finished=members[archive.name]) for archive in archives]

    def _ignore_top_folder(self, top: str | None) -> None:
        """So that a folder and its archive have the same splits."""
        layout = self.request.layout
        for name in self.labels if layout.corpus == "folder" else ():
            path = name.removeprefix("./")
            path = path.partition("/")[2] if top else path
            self.labels[name] = self._in_own_split(layout.labels_by_path(path), path)

    def _label(self, name: str, labels: Labels) -> None:
        if name in self.labels:
            raise TsmnetError(f"{self.request.source} holds {name} twice")
        self.labels[name] = self._in_own_split(labels, name)

    def _in_own_split(self, labels: Labels, path: str) -> Labels:
        if self.request.layout.corpus != "folder":
            return labels
        # A SOURCE's own name counts where it is one of several, as when test-clean is added.
        is_added = self.source.origin and not named_split(path)
        return in_named_split(labels, f"{self.request.source.name}/{path}" if is_added else path)

    def nothing_found(self) -> TsmnetError:
        if Skip.NOT_SELECTED in self.skipped:
            cause = "--where leaves out every recording; one that lacks the label never passes"
        else:
            cause = self.request.layout.mismatch(self.example)
        error = TsmnetError(f"{self.request.source}: {cause}")
        for line in describe_skipped(self.skipped):
            error.add_note(f"It has {line}")
        return error

    def drop_other_files(self) -> None:
        """Once all have been tried: those that turned out to be no audio."""
        rows = self.space.ledger.load(["source", "reason"]).filter(pc.field("reason") == NOT_AUDIO)
        for key in sorted(rows["source"].to_pylist()):
            name = self.source.name(key)
            if self.source.key(name) == key and self.labels.pop(name, None):
                self._skip(Skip.NOT_AUDIO, name)

    def _skip(self, why: Skip, name: str, number: int = 1) -> None:
        self.skipped.setdefault(why, Skipped(0, name)).number += number
