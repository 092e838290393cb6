"""Whatever happens to two sources, and wherever a job is interrupted, prepare keeps its rule."""

import itertools
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from hypothesis.stateful import run_state_machine_as_test as run_machine

from pipelines.data.corpus import SPLITS, Corpus
from pipelines.data.snapshots import Snapshot
from pipelines.storage import storage_path
from tests.support.corpora import audio_of, recording, rows, shards
from tests.support.interruptions import InlinePool, run_command

SOURCES, CHOICES = st.sampled_from("AB"), st.integers(0, 99)
FLAGS = st.sampled_from([(), (), ("--append",), ("--prune",), ("--verify",), ("--overwrite",)])
INTERRUPTS = st.none() | st.integers(0, 14)
SAMPLES = 22050


class Preparing(RuleBasedStateMachine):
    """A recording's length says which it is, so the manifest can be read without our code."""

    @initialize()
    def two_sources_with_the_same_names(self):
        self.root = Path(tempfile.mkdtemp())
        self.corpus, self.serials = self.root / "corpus", itertools.count(1)
        self.folders = {source: self.root / source for source in "AB"}
        self.files = {"A": {}, "B": {}}  # the serial of each name
        self.owners, self.snapshots, self.said = {}, [], ""
        for source, number in itertools.product("AB", range(12)):
            self.write(source, f"{number % 3}/{number}.wav")
        assert self.command("A")[0] == 0

    def teardown(self):
        shutil.rmtree(getattr(self, "root", ""), ignore_errors=True)

    def write(self, source, name):
        serial = next(self.serials)
        self.files[source][name], self.owners[serial] = serial, source
        (storage_path(self.folders[source]) / name).write(recording(serial, 1 + serial / SAMPLES))

    def pick(self, source, choice):
        names = sorted(self.files[source])
        return names[choice % len(names)]

    def command(self, source, *flags, interrupt=None, corpus=None):
        words = ["prepare", "folder", self.folders[source], corpus or self.corpus]
        return run_command(*words, "--shard-size", 0.2, *flags, interrupt=interrupt)

    def stored(self):
        return Counter((row["source"], row["samples"] - SAMPLES) for row in rows(self.corpus))

    @rule(source=SOURCES)
    def add(self, source):
        self.write(source, f"new/{next(self.serials)}.wav")

    @rule(source=SOURCES, choice=CHOICES)
    def change(self, source, choice):
        self.write(source, self.pick(source, choice))

    @rule(source=SOURCES, choice=CHOICES, number=st.sampled_from([1, 1, 4]))
    def remove(self, source, choice, number):
        for _ in range(min(number, len(self.files[source]) - 1)):
            name = self.pick(source, choice)
            (self.folders[source] / name).unlink()
            del self.files[source][name]

    @rule(source=SOURCES, choice=CHOICES)
    def move_a_file(self, source, choice):
        name, new = self.pick(source, choice), f"moved-{next(self.serials)}.wav"
        (self.folders[source] / name).rename(self.folders[source] / new)
        self.files[source][new] = self.files[source].pop(name)

    @rule(source=SOURCES)
    def move_a_source(self, source):
        self.folders[source] = self.folders[source].rename(self.root / f"{next(self.serials)}")

    @rule()
    def start_a_reader(self):
        if b'"finished": true' in (self.corpus / "corpus.json").read_bytes():
            self.snapshots.append(
                Snapshot.take(storage_path(self.corpus), SPLITS, storage_path(self.root))
            )

    @rule(source=SOURCES, flags=FLAGS, interrupt=INTERRUPTS, rerun=st.booleans())
    def prepare(self, source, flags, interrupt, rerun):
        if self.prepare_once(source, flags, interrupt) == 130 and rerun:
            self.prepare_once(source, flags, None)

    @rule(choice=CHOICES, flags=FLAGS)
    def lose_many_files_and_prepare(self, choice, flags):
        self.remove("A", choice, 4)
        self.prepare_once("A", flags, None)

    def prepare_once(self, source, flags, interrupt):
        before, old_shards = self.stored(), shards(self.corpus)
        listed = {row["shard"] for row in rows(self.corpus)}
        splits = {row["digest"]: row["split"] for row in rows(self.corpus)}
        status, said = self.command(source, *flags, interrupt=interrupt)
        after = self.stored()
        assert status in (0, 2, 130), said
        if status == 2:
            assert (after, shards(self.corpus)) == (before, old_shards)
            assert any(flag in said for flag in ("--prune", "--append", "--overwrite"))
        gone = before - after
        for name, _ in list(gone) if len(gone) <= 20 else ():
            assert name in said
        if "--overwrite" not in flags:
            self.check_little_went(source, flags, before, after)
            assert all(splits.get(r["digest"]) in (None, r["split"]) for r in rows(self.corpus))
            if not gone:
                assert all(shards(self.corpus)[name] == old_shards[name] for name in listed)
        if status == 0:
            self.check_finished(source, flags, after)
        return status

    def check_little_went(self, source, flags, before, after):
        assert all(self.owners[serial] == source for _, serial in before - after)
        names = {name for name, serial in after if self.owners[serial] == source}
        serials = {serial for _, serial in after}
        lost = sum(SAMPLES + s for n, s in before - after if n not in names and s not in serials)
        share = lost / sum(SAMPLES + serial for _, serial in before.elements())
        assert share <= (1 if "--prune" in flags else 0 if "--append" in flags else 0.1)

    def check_finished(self, source, flags, after):
        assert set(self.files[source].items()) <= after.keys()
        assert {row["shard"] for row in rows(self.corpus)} == shards(self.corpus).keys()
        assert len({row["key"] for row in rows(self.corpus)}) == after.total()
        assert_whole(Snapshot.of(Corpus.open(storage_path(self.corpus)), SPLITS))
        present = {s: Counter(self.files[s].items()) for s in "AB"}
        if "--overwrite" in flags:
            assert after == present[source]
        if after in (present[source], present["A"] + present["B"]):
            fresh = self.root / f"fresh-{next(self.serials)}"
            for one in source if after == present[source] else "AB":
                assert self.command(one, "--append", corpus=fresh)[0] == 0
            assert audio_of(self.corpus) == audio_of(fresh)

    @invariant()
    def readers_lose_nothing(self):
        for snapshot in self.snapshots[-2:]:
            assert_whole(snapshot)


def assert_whole(snapshot):
    for split in snapshot.splits.values():
        assert sum(len(span.samples()) for span in split.spans) == split.segments


@pytest.mark.parametrize("examples", [6, pytest.param(60, marks=pytest.mark.full)])
@pytest.mark.slow
def test_with_the_workers_interrupted_too(monkeypatch, examples):
    monkeypatch.setattr("pipelines.work.pool.ThreadPool", InlinePool)
    run_machine(Preparing, settings=settings(max_examples=examples, stateful_step_count=25))


@pytest.mark.full
def test_on_ray(ray_cluster, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", ray_cluster)
    run_machine(Preparing, settings=settings(max_examples=4, stateful_step_count=20))


@pytest.mark.full
@pytest.mark.parametrize(
    "flags", [("--prune",), ("--overwrite",), ("--shard-size", 0.1, "--prune")]
)
def test_an_interruption_at_every_write_is_mended_by_a_rerun(monkeypatch, flags):
    monkeypatch.setattr("pipelines.work.pool.ThreadPool", InlinePool)
    for write in itertools.count():
        machine = Preparing()
        try:
            machine.two_sources_with_the_same_names()
            machine.start_a_reader()
            machine.add("A")
            machine.remove("A", 0, 2)
            if machine.command("A", *flags, interrupt=write)[0] == 0:
                break
            machine.readers_lose_nothing()
            assert machine.command("A", *flags)[0] == 0
            machine.check_finished("A", flags, machine.stored())
            machine.readers_lose_nothing()
        finally:
            machine.teardown()
    assert write > 8
