"""Whatever happens to two sources that share a DEST, a catalog job keeps its rule."""

import itertools
import os
import shutil
import tempfile
from pathlib import Path

import pytest
import soundfile
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule
from hypothesis.stateful import run_state_machine_as_test as run_machine

from tests.support.audio import tone, write
from tests.support.interruptions import InlinePool, run_command

SOURCES, NAMES = st.sampled_from("AB"), st.sampled_from(["01.wav", "02.wav", "03.wav", "cd/01.wav"])


class Stretching(RuleBasedStateMachine):
    """A file's level says which recording it is. All have one size, and A's and B's one time."""

    @initialize(is_inside=st.booleans())
    def two_albums(self, is_inside):
        self.root, self.serials = Path(tempfile.mkdtemp()), itertools.count(1)
        self.folders = {source: self.root / source for source in "AB"}
        self.is_inside, self.owners = is_inside, {}
        self.changes = {source: itertools.count() for source in "AB"}
        self.finished = None  # the last job, if nothing has changed since
        for source, name in itertools.product("AB", ["01.wav", "02.wav"]):
            self.add_or_change(source, name)

    def teardown(self):
        shutil.rmtree(getattr(self, "root", ""), ignore_errors=True)

    @property
    def dest(self):
        return self.folders["A"] / "out" if self.is_inside else self.root / "out"

    def record(self, file, owner):
        serial = next(self.serials)
        self.owners[serial], self.finished = owner, None
        return write(file, tone(0.2, level=serial / 100), subtype="FLOAT")

    def outputs(self):
        files = self.dest.rglob("*.wav")
        return {f: (serial_of(f), f.read_bytes()) for f in files if ".tsmnet" not in f.parts}

    def recordings(self, source):
        return [f for f in self.folders[source].rglob("*.wav") if self.dest not in f.parents]

    @rule(source=SOURCES, name=NAMES)
    def add_or_change(self, source, name):
        file = self.record(self.folders[source] / name, source)
        os.utime(file, (0, 1e9 + next(self.changes[source])))

    @rule(source=SOURCES, name=NAMES)
    def remove(self, source, name):
        if len(self.recordings(source)) > 1:
            (self.folders[source] / name).unlink(missing_ok=True)

    @rule(source=SOURCES, name=NAMES, new=NAMES)
    def move_a_file(self, source, name, new):
        file, target = self.folders[source] / name, self.folders[source] / new
        if file.exists() and not target.exists():
            target.parent.mkdir(exist_ok=True)
            file.rename(target)
            self.finished = None

    @rule(source=SOURCES)
    def move_a_source(self, source):
        self.folders[source] = self.folders[source].rename(self.root / f"{next(self.serials)}")

    @rule(name=NAMES)
    def put_a_recording_into_dest(self, name):
        if not (self.dest / name).exists():
            self.record(self.dest / name, "user")

    @rule(
        source=SOURCES,
        speed=st.sampled_from([2, 2, 4]),
        overwrite=st.booleans(),
        interrupt=st.none() | st.integers(0, 9),
    )
    def stretch(self, source, speed, overwrite, interrupt):
        folder, before = self.folders[source], self.outputs()
        originals = {file: file.read_bytes() for s in "AB" for file in self.recordings(s)}
        words = ["stretch", folder, self.dest, "--speed", speed, "--model", "wsola"]
        words += ["--overwrite"] * overwrite
        plan = run_command(*words, "--dry-run")[1]
        status, said = run_command(*words, interrupt=interrupt)
        after = self.outputs()
        assert status in (0, 1, 130), said
        assert {file: file.read_bytes() for file in originals} == originals
        assert before.keys() <= after.keys()
        for file in (file for file in before if before[file] != after[file]):
            owner = self.owners[before[file][0]]
            assert owner == source or overwrite
            assert owner != "user" or folder not in file.parents
            assert "replacing" in said and f"{file.as_posix()} at speed {speed}, replacing" in plan
        if status == 0:
            for file in self.recordings(source):
                assert after[self.dest / file.relative_to(folder)][0] == serial_of(file)
        if self.finished == (source, speed):
            assert status != 1 and "Would write 0 files" in plan
        else:
            self.finished = (source, speed) if status == 0 else None


@pytest.mark.parametrize("interrupt", range(3, 8))
def test_an_interrupted_overwrite_gives_no_right_to_anothers_output(monkeypatch, interrupt):
    monkeypatch.setattr("pipelines.work.pool.ThreadPool", InlinePool)
    machine = Stretching()
    machine.two_albums(is_inside=False)
    try:
        machine.stretch("B", 2, overwrite=False, interrupt=None)
        machine.stretch("A", 2, overwrite=True, interrupt=interrupt)
        machine.stretch("A", 2, overwrite=False, interrupt=None)
    finally:
        machine.teardown()


def serial_of(file):
    audio = soundfile.read(file)[0]
    return round(100 * abs(audio[len(audio) // 4 : -len(audio) // 4]).max())


@pytest.mark.parametrize("examples", [15, pytest.param(150, marks=pytest.mark.full)])
@pytest.mark.slow
def test_with_the_workers_interrupted_too(monkeypatch, examples):
    monkeypatch.setattr("pipelines.work.pool.ThreadPool", InlinePool)
    run_machine(Stretching, settings=settings(max_examples=examples, stateful_step_count=25))


@pytest.mark.full
def test_on_ray(ray_cluster, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", ray_cluster)
    run_machine(Stretching, settings=settings(max_examples=4, stateful_step_count=20))
