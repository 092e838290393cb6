"""What earlier runs left in DEST: the corpus as it stands, and work that is not yet part of it."""

from collections.abc import Collection, Iterable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.data.corpus import (
    MANIFEST,
    MANIFEST_FILE,
    SPLITS,
    STATE_FILE,
    STRETCHED,
    read_manifest,
    read_state,
)
from pipelines.prepare.passes.segments import LEDGER
from pipelines.prepare.passes.shards import SHARD_NAME, Damage
from pipelines.prepare.request import SHARD_MEGABYTES, Request
from pipelines.prepare.source.records import Source, read_sources
from pipelines.storage import StoragePath
from pipelines.storage.formats import Format
from pipelines.storage.tables import DamagedError, iterate_rows
from pipelines.work.ledger import Ledger, Row
from tsmnet.errors import UsageError
from tsmnet.paths.base import STATE_FOLDER

PACKS = f"{STATE_FOLDER}/packs"
WORTH_RETRYING = ("crashed", "timed out", "unreadable")  # may be the machine's fault
ADVICE = "choose another DEST"


class Workspace:
    """Only reads, so that a dry run can use it too."""

    def __init__(self, request: Request) -> None:
        self.root = request.destination
        self.packs = self.root / PACKS
        self.scratch = self.root / STATE_FOLDER / "scratch"
        self.ledger = Ledger(self.root / STATE_FOLDER, LEDGER, Format.CORPUS)
        self._overwrite = request.overwrite
        self.state = read_state(self.root)
        if self.state.get("settings", {}).get("corpus") == STRETCHED:
            raise UsageError(f"{self.root} was written by `tsmnet stretch`; {ADVICE}")
        self.shard_sizes = self._list_shards()
        self.manifest = self._read_manifest()
        self.changed_settings = self._compare(request.settings)
        if not request.overwrite:
            self._refuse_other_content()
        self.sources = self._read_sources(request.audio_settings)
        self._damaged: set[tuple[str, str]] = set()
        self._locations: dict[str, tuple[str, int]] = {}
        self._lost: set[str] = set()

    @property
    def has_manifest(self) -> bool:
        return len(self.manifest) > 0

    @property
    def listed_shards(self) -> set[str]:
        return set(pc.unique(self.manifest["shard"]).to_pylist())

    def has_decoded_audio(self) -> bool:
        return any(row["segments"] for row in iterate_rows(self.ledger.load()))

    def set_aside(self, damage: Iterable[Damage]) -> None:
        """These shards are to be written again, and these segments decoded again."""
        for found in damage:
            self._damaged.update((found.shard, digest) for digest in ("", *found.digests))

    def distrust(self, shards: Iterable[str]) -> None:
        """These shards are to be written again, if they are wanted."""
        self.set_aside(Damage(name, []) for name in shards)

    def shard_megabytes_after(self, request: Request) -> float | None:
        """The size that the corpus will have been dealt for; None if that was never recorded."""
        stored = self.state.get("shard_megabytes")
        if request.overwrite or not self.has_manifest:
            return float(request.shard_megabytes or SHARD_MEGABYTES)
        return stored if request.append else request.shard_megabytes or stored

    def is_resized_by(self, request: Request) -> bool:
        stored = self.state.get("shard_megabytes")
        return stored is not None and self.shard_megabytes_after(request) != stored

    def holds_shard(self, name: str, size: int) -> bool:
        return self.shard_sizes.get(name) == size and (name, "") not in self._damaged

    def rows(self, source: Source, *, with_labels: bool = False) -> Iterator[tuple[str, Row]]:
        """The ledger's rows of one SOURCE, by name."""
        table = self.ledger.load([n for n in LEDGER.names if with_labels or n != "label_files"])
        if source.id:
            table = table.filter(pc.starts_with(table["source"], source.key("")))
        return ((source.name(row["source"]), row) for row in iterate_rows(table))

    def fingerprints(self, source: Source) -> dict[str, str]:
        return {name: row["fingerprint"] for name, row in self.rows(source)}

    def archive_rows(self, source: Source, names: Collection[str]) -> dict[str, Row]:
        rows = self.rows(source, with_labels=True) if names else ()
        return {name: row for name, row in rows if name in names}

    def finished_inputs(self, source: Source) -> dict[str, str]:
        """The fingerprint of each input that needs no work."""
        self.locate()
        return {name: row["fingerprint"] for name, row in self.rows(source) if self._is_done(row)}

    def locate(self) -> None:
        """Finds where each segment's audio is now: in a shard, or still in a pack."""
        self.forget_locations()
        names = {name: name for name in self.shard_sizes}  # one string for a shard's rows
        for row in iterate_rows(self.manifest.select(["digest", "shard", "offset", "size"])):
            is_there = row["offset"] + row["size"] <= self.shard_sizes.get(row["shard"], -1)
            if is_there and (row["shard"], row["digest"]) not in self._damaged:
                self._locations[row["digest"]] = names[row["shard"]], row["offset"]
            else:
                self._lost.add(row["digest"])
        packs = {entry.name: entry.size for entry in self.packs.walk()}
        for row in iterate_rows(self.ledger.load(["pack", "segments"])) if packs else ():
            file = f"{PACKS}/{row['pack']}"
            size = packs.get(row["pack"], -1)
            for segment in row["segments"]:
                if segment["offset"] + segment["size"] <= size:
                    self._locations[segment["digest"]] = file, segment["offset"]

    def forget_locations(self) -> None:
        self._locations = {}
        self._lost = set()

    def find(self, digest: str) -> tuple[str | None, int]:
        """A file below the corpus and an offset in it; no file if the audio is nowhere."""
        return self._locations.get(digest, (None, 0))

    def _is_done(self, row: Row) -> bool:
        if row["reason"]:
            return not (row["reason"] in WORTH_RETRYING or self._overwrite)
        if self._overwrite and row["segments"] and row["silent"] is None:
            return False  # it was never searched for silence
        silent = set(row["silent"] or ())
        return all(
            segment["digest"] in self._locations
            or (index in silent and segment["digest"] not in self._lost)
            for index, segment in enumerate(row["segments"])
        )

    def _list_shards(self) -> dict[str, int]:
        sizes = {}
        for split in SPLITS:
            for entry in (self.root / split).walk():
                if SHARD_NAME.fullmatch(entry.name):
                    sizes[f"{split}/{entry.name}"] = entry.size
                elif entry.name.endswith(".tar"):
                    raise UsageError(
                        f"{self.root / split / entry.name} is not a shard of ours, and would be"
                        " read along with them; choose another DEST"
                    )
        return sizes

    def _read_manifest(self) -> pa.Table:
        try:
            if self.state and (self.root / MANIFEST_FILE).stat():
                manifest = read_manifest(self.root)
                if manifest.column_names == MANIFEST.names:
                    return manifest
        except DamagedError as error:
            if not self._overwrite:
                raise DamagedError(
                    f"{error}; restore it, or start again with --overwrite"
                ) from None
        return MANIFEST.empty_table()

    def _read_sources(self, settings: dict[str, Any]) -> list[Source]:
        """A copy without the hidden folder has no record of them."""
        sources = read_sources(self.root, settings) if self.state else []
        origins = set(pc.unique(self.manifest["origin"]).to_pylist())
        for origin in sorted(origins - {source.origin for source in sources}):
            sources.append(Source(origin, f"unknown-{origin}" if origin else "", None, settings))
        return sources

    def _compare(self, settings: dict[str, Any]) -> list[str]:
        old = self.state["settings"] if self.state else settings
        pairs = ((key, old.get(key), settings.get(key)) for key in settings | old)
        usual = {"channels": "mono", "where": "none"}.get
        return [
            f"{k} {was or usual(k)}, not {now or usual(k)}" for k, was, now in pairs if was != now
        ]

    def _refuse_other_content(self) -> None:
        if not self.state and (self.root / MANIFEST_FILE).stat():
            raise UsageError(f"{self.root} has a {MANIFEST_FILE} of another kind; {ADVICE}")
        if not self.state and self.shard_sizes:
            raise UsageError(f"{self.root} has shards but no {STATE_FILE}; {ADVICE}")
        if self.state.get("finished") and not self.has_manifest:
            raise UsageError(f"{self.root} has lost its {MANIFEST_FILE}; restore that, or {ADVICE}")
        if self.state.get("replacing"):
            command = self.state["command"]
            raise UsageError(f"{self.root} is half replaced; to finish that, run: {command}")
        if self.changed_settings:
            changes = "; ".join(self.changed_settings)
            advice = f"give the corpus's own, or {ADVICE}"
            raise UsageError(f"{self.root} was prepared with {changes}; {advice}")


def stored_settings(destination: StoragePath) -> dict[str, Any]:
    """Those of the corpus that is there, if one is."""
    destination.check()
    return dict(read_state(destination).get("settings", {})) if destination.is_folder() else {}
