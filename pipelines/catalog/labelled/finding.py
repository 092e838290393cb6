"""What a labelled data set consists of, and the outputs that its files become. No work starts."""

import os
import posixpath
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from pipelines.catalog.items import CatalogItem, Labelling, collector_paused
from pipelines.catalog.labelled.shards import scan_file, scan_shard
from pipelines.catalog.listing.conflicts import check_outputs
from pipelines.catalog.listing.manifest import Problems
from pipelines.catalog.listing.sources import folder_entries, located, look_up, place_of
from pipelines.console import count, note
from pipelines.data import listings
from pipelines.data.archives import TAR_NAME, DamagedArchiveError
from pipelines.data.corpus import MANIFEST_FILE, STATE_FILE, Corpus
from pipelines.data.listings import Listing
from pipelines.storage import StoragePath, path_at
from pipelines.storage.digests import side_by_side
from pipelines.work.ledger import fingerprint
from tsmnet.audio.names import (
    OTHER_SUFFIXES,
    is_named_as_audio,
    recording_name,
    suffix,
    without_suffix,
)
from tsmnet.errors import TsmnetError, UsageError
from tsmnet.labels.fields import FieldRules, FieldScan, Row, moved_row
from tsmnet.labels.files import (
    LABEL_SUFFIXES,
    SEGMENT_COLUMNS,
    Following,
    moved_file,
    recordings_in,
)
from tsmnet.labels.motion import SAMPLES, at_speed
from tsmnet.stretch.files.outputs import WriteOptions, speed_label
from tsmnet.stretch.files.sidecars import MOST_BYTES, PICTURE_SUFFIXES, TIMED_SUFFIXES
from tsmnet.stretch.spec import StretchSpec

FOLLOWING_SUFFIXES = (*LABEL_SUFFIXES, *TIMED_SUFFIXES, *PICTURE_SUFFIXES, ".json", ".cls")
ABOUT_THE_WHOLE = re.compile(r"(?i)(^|/)(readme|licen[cs]e|copying|citation)[^/]*$")
CARD = "README.md"
SCANNED_BYTES, SCANNED_SHARDS = 256 << 20, 64
Stamps = tuple[int, str | None, int]  # as a `CatalogItem` has them


def is_shard(name: str) -> bool:
    return bool(TAR_NAME.search(name)) or suffix(name) == ".parquet"


@dataclass
class DataSet:
    """Files go by their URLs."""

    root: str  # with its slash
    specs: Sequence[StretchSpec]
    options: WriteOptions
    rules: FieldRules
    items: list[CatalogItem] = field(default_factory=list)
    # The outputs of each sound and label file, one for each spec.
    versions: dict[str, tuple[CatalogItem, ...]] = field(default_factory=dict)

    def name(self, url: str) -> str:
        return place_of(url, self.root)

    def files_of(self, listing: str, row: Row) -> dict[str, str]:
        """By key, the URLs of the row's audio, which comes first, and of its other files."""
        folder = listing.rpartition("/")[0] + "/"
        named = {listings.path_key(row) or "": listings.audio_path(row)}
        others = listings.other_files(row).items()
        named |= {key: path for key, path in others if _may_follow(path)}
        return {key: located(path, folder) for key, path in named.items()}


def _may_follow(path: str) -> bool:
    is_known = is_named_as_audio(path) or suffix(path) in FOLLOWING_SUFFIXES
    return is_known and "\0" not in path and ("://" not in path or path.startswith("s3://"))


@collector_paused()
def find_data_set(
    source: StoragePath,
    destination: StoragePath,
    specs: Sequence[StretchSpec],
    options: WriteOptions,
    rules: FieldRules,
) -> DataSet:
    is_folder = not source.stat()
    root = (source if is_folder else source.parent).url.rstrip("/") + "/"
    finder = _Finder(DataSet(root, specs, options, rules), FieldScan(rules, specs[0].semitones))
    if is_folder and (source / STATE_FILE).stat():
        finder.take_corpus(Corpus.open(source))
    elif is_folder:
        entries = folder_entries(source, destination, lambda _: True)
        finder.take_folder({root + name: entry[1:] for name, entry in entries.items()})
    else:
        finder.take_file(source)
    data_set = finder.finish()
    check_outputs(data_set.items, destination, Problems(source))
    return data_set


@dataclass
class _Finder:
    data_set: DataSet
    scan: FieldScan
    stamps: dict[str, Stamps] = field(default_factory=dict)
    sounds: dict[str, int] = field(default_factory=dict)  # with the line that names each
    listings: dict[str, Listing] = field(default_factory=dict)
    shards: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    named_by_rows: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    corpus: Corpus | None = None
    passed_over: list[str] = field(default_factory=list)

    def take_corpus(self, corpus: Corpus) -> None:
        if self.data_set.options.format or self.data_set.options.bit_rate:
            raise UsageError("a corpus holds FLAC, and takes no --format or --bitrate")
        self.corpus, root = corpus, self.data_set.root
        self.shards = [root + name for name in corpus.manifest["shard"].unique().to_pylist()]
        self.stamps |= look_up([*self.shards, root + MANIFEST_FILE, root + STATE_FILE])

    def take_folder(self, stamps: dict[str, Stamps]) -> None:
        self.stamps = stamps
        for url in stamps:
            if is_shard(url):
                self.shards.append(url)
            elif _is_label_or_other(url):
                self.others.append(url)
            else:
                self.sounds[url] = 0
        stems = {without_suffix(url) for url in self.sounds}
        maybe = [
            u for u in self.others if listings.may_be_listing(u) and without_suffix(u) not in stems
        ]
        heads = side_by_side(lambda url: path_at(url).read(0, listings.HEAD), maybe)
        for url, head in zip(maybe, heads, strict=True):
            if listings.is_listing(url, head):
                self._take_listing(url)
        self.others = [url for url in self.others if url not in self.listings]

    def take_file(self, source: StoragePath) -> None:
        self.stamps |= look_up([source.url])
        if is_shard(source.name):
            self.shards.append(source.url)
            return
        if not listings.may_be_listing(source.name):
            raise UsageError(
                f"--labels takes a data set: a folder, a listing, a tar or a Parquet file. For the"
                f" labels beside {source.name}, name its folder"
            )
        self._take_listing(source.url)
        stems = {without_suffix(url) for url in self.sounds}
        for folder in {url.rpartition("/")[0] for url in self.sounds}:
            for entry in path_at(folder).files() if path_at(folder).is_folder() else ():
                url = f"{folder}/{entry.name}"
                if _is_label_or_other(url) and url != source.url and stems & {*_stems(url)}:
                    self.stamps[url] = entry[1:]
                    self.others.append(url)

    def _take_listing(self, url: str) -> None:
        listing = self.listings[url] = Listing.parse(path_at(url).read(), url)
        for line, row in self._rows(url, listing):
            first, *others = self.data_set.files_of(url, row).values()
            self.sounds[first] = self.sounds.get(first) or line
            for other in others:
                if not is_named_as_audio(other):
                    self.named_by_rows[other].add(first)
                elif other != first and self.data_set.specs[0].pace != "even":
                    raise UsageError(f"{url}, line {line}: --pace would put its sounds out of step")
                else:
                    self.sounds[other] = self.sounds.get(other) or line
            self.scan.add(row, f"{listing.name}, line {line}")

    def _rows(self, url: str, listing: Listing) -> Iterator[tuple[int, Row]]:
        """The bad ones are named when the listing is written."""
        for line, row in listing.rows():
            with suppress(UsageError):
                if isinstance(row, dict) and self.data_set.files_of(url, row):
                    yield line, row

    def finish(self) -> DataSet:
        data_set = self.data_set
        unknown = (url for url in (*self.sounds, *self.named_by_rows) if url not in self.stamps)
        self.stamps |= look_up(dict.fromkeys(unknown))
        self.others = [*dict.fromkeys([*self.others, *(self.stamps.keys() & self.named_by_rows)])]
        self._scan_shards()
        follows = self._match_label_files()
        self.scan.check()
        data_set.rules = replace(data_set.rules, is_relative=self.scan.relative_votes > 0)
        if not (self.sounds or self.shards):
            raise TsmnetError(f"{data_set.root} has no audio to stretch, in files or in shards")
        self._add_sounds()
        self._add_label_files(follows)
        self._add_shards_and_indexes()
        if self.scan.moved:
            note(f"Moving the times in these fields: {', '.join(sorted(self.scan.moved))}")
        if self.passed_over:
            files = count(len(self.passed_over), "file")
            note(f"note: passing over {files} that cannot follow, such as {self.passed_over[0]}")
        return data_set

    def _scan_shards(self) -> None:
        """Whole, if they are small. A worker checks each row again."""
        chosen = self.shards[:: -(-len(self.shards) // SCANNED_SHARDS) or 1]
        for url in chosen:
            with suppress(DamagedArchiveError, FileNotFoundError):  # it fails alone, later
                most = SCANNED_BYTES // len(chosen)
                if not scan_shard(path_at(url), self.scan, most, is_corpus=bool(self.corpus)):
                    self.shards.remove(url)
                    self.passed_over.append(url)

    def _match_label_files(self) -> dict[str, list[str]]:
        """The sounds that each follows. One without times follows none, and is copied."""
        by_stem = defaultdict[str, list[str]](list)
        for url in self.sounds if self.others else ():
            by_stem[recording_name(url)].append(url)
        follows = dict[str, list[str]]()
        for url in self.others:
            kind, found = suffix(url), sorted(self.named_by_rows.get(url, ()))
            for stem in _stems(url) if kind in FOLLOWING_SUFFIXES else ():
                found = found or _nearest(url, by_stem.get(stem.rpartition("/")[2].lower(), []))
            if found or ABOUT_THE_WHOLE.search(url) or kind in (*SEGMENT_COLUMNS, ".txt"):
                follows[url] = found
            else:
                self.passed_over.append(url)
        semitones = self.data_set.specs[0].semitones
        worth_reading = [
            url
            for url, found in follows.items()
            if suffix(url) in (*LABEL_SUFFIXES, ".json")
            and not ABOUT_THE_WHOLE.search(url)
            and (self.stamps[url][0] <= MOST_BYTES or suffix(url) in SEGMENT_COLUMNS)
            and (
                semitones or not found or suffix(url) in (".json", ".csv", ".tsv", *SEGMENT_COLUMNS)
            )
        ]
        contents = side_by_side(lambda url: path_at(url).read(), worth_reading)
        for url, content in zip(worth_reading, contents, strict=True):
            with suppress(UsageError):  # it fails alone, later
                scan_file(suffix(url), content, self.scan, url)
                names = recordings_in(suffix(url), content)
                if suffix(url) in SEGMENT_COLUMNS and (len(names) > 1 or not follows[url]):
                    stems = (recording_name(name) for name in names)
                    named = (one for stem in stems for one in _nearest(url, by_stem.get(stem, [])))
                    follows[url] = sorted({*follows[url], *named})
                if names and not follows[url]:
                    del follows[url]
                    self.passed_over.append(url)
            if semitones and url in follows:
                _check_transposable(url, content, self.data_set.rules, semitones)
        return follows

    def _output(self, name: str, spec: StretchSpec, bases: set[str]) -> str:
        """Each speed has a folder, below the listing that will name its files."""
        if len(self.data_set.specs) == 1:
            return name
        base = name
        while (base := base.rpartition("/")[0]) and base not in bases:
            pass
        return posixpath.join(
            base, speed_label(spec), name.removeprefix(f"{base}/" if base else "")
        )

    @property
    def _bases(self) -> set[str]:
        return {posixpath.dirname(self.data_set.name(url)) for url in self.listings}

    def _add_sounds(self) -> None:
        data_set, moments, bases = self.data_set, self._moments(), self._bases
        for url, line in self.sounds.items():
            name = data_set.options.output_name(data_set.name(url), path_at(url).glancing())
            own = tuple(sorted(moments[url])) if url in moments else ()
            labels = Labelling("sound", fingerprint(own), moments=own) if own else None
            stamps = self.stamps.get(url, (0, None, 0))
            data_set.versions[url] = tuple(
                CatalogItem(
                    self._output(name, spec, bases), url, spec, line, *stamps, labels=labels
                )
                for spec in data_set.specs
            )
            data_set.items += data_set.versions[url]

    def _moments(self) -> dict[str, set[tuple[float, str]]]:
        """The values that only a sound's worker can move, because it alone knows the map."""
        data_set, moments = self.data_set, defaultdict[str, set[tuple[float, str]]](set)
        if (
            all(spec.is_even for spec in data_set.specs)
            and SAMPLES not in dict(data_set.rules.units).values()
        ):
            return moments

        def record(sound: str, value: float, unit: str) -> float:
            moments[sound].add((value, unit))
            return value

        for url, listing in self.listings.items():
            for _, row in self._rows(url, listing):
                sound = next(iter(data_set.files_of(url, row).values()))
                with suppress(UsageError):  # it is named when the listing is written
                    moved_row(row, data_set.rules, partial(record, sound))
        return moments

    def _add_label_files(self, follows: dict[str, list[str]]) -> None:
        data_set, bases = self.data_set, self._bases
        labels = Labelling("file", fingerprint(repr(data_set.rules)), rules=data_set.rules)
        is_a_plain_tree = not (self.listings or self.shards)
        for url, sounds in follows.items():
            name = data_set.name(url)
            if self.shards and name == CARD:
                continue
            if not (sounds or is_a_plain_tree):
                item = CatalogItem(name, url, StretchSpec(), 0, *self.stamps[url], (), True)
                data_set.items.append(item._replace(labels=labels))
                continue
            data_set.versions[url] = tuple(
                CatalogItem(
                    self._output(name, spec, bases),
                    url,
                    spec,
                    0,
                    *self.stamps[url],
                    follows=tuple(data_set.versions[sound][number] for sound in sounds),
                    is_sidecar=True,
                    labels=labels,
                )
                for number, spec in enumerate(data_set.specs)
            )
            data_set.items += data_set.versions[url]

    def _add_shards_and_indexes(self) -> None:
        data_set, root = self.data_set, self.data_set.root
        settings = fingerprint(repr(data_set.rules), [*map(repr, data_set.specs)])

        def add(url: str, kind: str, digest: str) -> None:
            name, stamps = data_set.name(url), self.stamps.get(url, (0, None, 0))
            labels = Labelling(kind, digest, name, tuple(data_set.specs), data_set.rules)
            data_set.items.append(
                CatalogItem(name, url, data_set.specs[0], 0, *stamps, labels=labels)
            )

        for url in self.shards:
            add(url, "corpus shard" if self.corpus else "shard", settings)
        whole = fingerprint(settings, [(item.output, item.stamp) for item in data_set.items])
        for url in self.listings:
            add(url, "listing", whole)
        if self.corpus:
            add(root + MANIFEST_FILE, "corpus manifest", whole)
            add(root + STATE_FILE, "corpus state", whole)
        elif self.shards and root + CARD in self.stamps:
            add(root + CARD, "card", settings)


def _is_label_or_other(url: str) -> bool:
    kind = suffix(url)
    return kind in FOLLOWING_SUFFIXES or kind in OTHER_SUFFIXES or bool(ABOUT_THE_WHOLE.search(url))


def _stems(url: str) -> Iterator[str]:
    """`a.chords.lab` goes with `a.chords.wav`, or else with `a.wav`."""
    while suffix(url):
        yield (url := without_suffix(url))


def _nearest(url: str, sounds: list[str]) -> list[str]:
    """Of sounds with one name: that whose folders are most like this file's, at either end."""

    def likeness(sound: str) -> tuple[bool, int]:
        one, other = posixpath.dirname(url), posixpath.dirname(sound)
        ends = (os.path.commonprefix([one[::step], other[::step]]) for step in (1, -1))
        return one == other, sum(map(len, ends))

    best = max(map(likeness, sounds), default=None)
    found = [sound for sound in sounds if likeness(sound) == best]
    return found[:1] if len({without_suffix(sound) for sound in found}) == 1 else []


def _check_transposable(url: str, content: bytes, rules: FieldRules, semitones: float) -> None:
    def moved(shift: float) -> None:
        moved_file(suffix(url), content, Following.of(at_speed(1), rules, shift))

    try:
        moved(0)
    except UsageError:  # it fails alone, later
        return
    try:
        moved(semitones)
    except UsageError as error:
        raise UsageError(f"{url}: {error}; leave out --pitch, or move that file away") from None
