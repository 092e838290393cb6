"""Each option, through each way in that takes it, gives what the streaming core gives."""

import io
import struct
import sys
from dataclasses import dataclass, fields

import numpy as np
import pytest
import soundfile

from pipelines.data.demo import tune
from tests.support.audio import decibels, write
from tsmnet import Stretcher, TimeMap, stretch_file
from tsmnet.audio.metadata.chunks import append_chunks
from tsmnet.models.loading import load_model
from tsmnet.stretch.loops import stretch_loop
from tsmnet.stretch.pace import paced_map
from tsmnet.stretch.spec import Anchors, Ramp, StretchSpec
from tsmnet.stretch.streaming import stretch_array

RATE = 22050
SOURCE = 0.3 * tune(np.random.default_rng(2), drums=True, voice=True)[None, :RATE].astype("f4")
SOURCE[:, 9000:14000] *= 0.001  # a pause, for the pace
SOURCE[:, -300:] = SOURCE[:, :300] = 0  # so that its repeats join as they are


@dataclass
class Case:
    spec: StretchSpec
    arrays: dict | None  # the keywords of a `Stretcher`, if it has the option
    files: dict  # those of `stretch_file`, which are also the command's flags
    without: StretchSpec  # what ignoring the option would give
    model: str | None = None
    played: np.ndarray | None = None  # if not the whole source


SLOW = StretchSpec(0.8)
SHIFTED = StretchSpec(0.8, semitones=4)
BENT = [(0.5, 0.75), (1.0, 1.25)]
CASES = {
    "speed": Case(SLOW, {"speed": 0.8}, {"speed": "80%"}, StretchSpec()),
    "bpm": Case(SLOW, None, {"bpm": "100:80"}, StretchSpec()),
    "seconds": Case(
        StretchSpec(seconds=1.25), {"duration": 1.25}, {"duration": 1.25}, StretchSpec()
    ),
    "speed_range": Case(
        StretchSpec(seconds=0.25, speed_range=(0.9, 1.6)),
        {"duration": 0.25, "speed_range": (0.9, 1.6)},
        {"duration": 0.25, "speed_range": "0.9:1.6"},
        StretchSpec(seconds=0.25),
    ),
    "anchors": Case(
        StretchSpec(anchors=Anchors((0, 0.5, 1), (0, 0.75, 1.25))),
        {"speed": TimeMap.from_seconds(BENT)},
        {"time_map": "map.csv"},
        SLOW,
    ),
    "ramp": Case(
        StretchSpec(0.8, ramp=Ramp(1.2)),
        {"speed": TimeMap.ramp(0.8, 1.2, seconds=1)},
        {"speed": "0.8:1.2"},
        SLOW,
    ),
    "semitones": Case(SHIFTED, *[{"speed": 0.8, "pitch": 4}] * 2, SLOW),
    "formants": Case(
        StretchSpec(0.8, semitones=4, formants=True),
        *[{"speed": 0.8, "pitch": 4, "formants": True}] * 2,
        SHIFTED,
    ),
    "pace": Case(StretchSpec(0.8, pace="speech"), *[{"speed": 0.8, "pace": "speech"}] * 2, SLOW),
    "loop": Case(StretchSpec(0.8, loop=True), *[{"speed": 0.8, "loop": True}] * 2, SLOW),
    "passage": Case(SLOW, None, {"speed": 0.8, "repeat": 2}, SLOW, played=np.tile(SOURCE, 2)),
    "source_tempo": Case(SLOW, None, {"bpm": 80}, StretchSpec()),
    "model": Case(SLOW, {"speed": 0.8}, {"speed": 0.8, "model": "wsola"}, SLOW, "wsola"),
}
NEED_THE_END = ("loop", "seconds", "speed_range")  # which a stream does not have
ARRAY_WAYS = {
    "call": lambda stretcher, **options: stretcher(SOURCE, **options),
    "stream": lambda stretcher, **options: np.hstack(
        list(stretcher.stream(np.array_split(SOURCE, 7, 1), **options))
    ),
    "batch": lambda stretcher, **options: stretcher.batch([SOURCE], **options)[0],
    "linked": lambda stretcher, **options: stretcher.batch([SOURCE], linked=True, **options)[0],
}
COMMAND_WAYS = {
    "file": ("in/a.wav", "out/a.wav"),
    "pipe": ("-", "out/a.wav"),
    "folder": ("in", "out"),
    "manifest": ("in/list.csv", "out"),
}


def by_the_core(spec, model=None, played=None):
    audio = SOURCE if played is None else played
    time_map = paced_map(spec, spec.time_map(RATE, audio.shape[1]), [audio], 1, RATE)
    stretch = stretch_loop if spec.loop else stretch_array
    return stretch(load_model(model), audio, time_map, RATE, pitch=spec.pitch)


def are_alike(one, other):
    return one.shape == other.shape and decibels(one - other, other) < -60


def written():
    return soundfile.read("out/a.wav", dtype="f4", always_2d=True)[0].T


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = write(tmp_path / "in/a.wav", SOURCE, RATE, "FLOAT")
    append_chunks(source, [(b"acid", struct.pack("<20xf", 100))])  # its tempo
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(source.read_bytes())))
    (tmp_path / "in/list.csv").write_text("path\na.wav\n")
    (tmp_path / "map.csv").write_text("".join(f"{a},{b}\n" for a, b in BENT))


def test_the_table_has_every_field_of_a_spec():
    assert {field.name for field in fields(StretchSpec)} <= CASES.keys()


@pytest.mark.parametrize("option", CASES)
def test_an_option_changes_the_sound(option):
    case = CASES[option]
    assert not are_alike(by_the_core(case.spec, case.model, case.played), by_the_core(case.without))


@pytest.mark.parametrize(
    ("option", "way"),
    [
        (option, way)
        for option, case in CASES.items()
        for way in ARRAY_WAYS
        if case.arrays and not (way == "stream" and option in NEED_THE_END)
    ],
)
def test_on_arrays(option, way):
    case = CASES[option]
    output = ARRAY_WAYS[way](Stretcher(case.model), sample_rate=RATE, **case.arrays)
    assert are_alike(output, by_the_core(case.spec, case.model, case.played))


@pytest.mark.parametrize("option", CASES)
def test_through_stretch_file(files, option):
    case = CASES[option]
    stretch_file("in/a.wav", "out/a.wav", **case.files)
    assert are_alike(written(), by_the_core(case.spec, case.model, case.played))


@pytest.mark.parametrize("way", COMMAND_WAYS)
@pytest.mark.parametrize("option", CASES)
def test_through_the_command(tsmnet, files, option, way):
    case = CASES[option]
    flags = [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in case.files.items()
    ]
    tsmnet("stretch", *COMMAND_WAYS[way], *flags)
    assert are_alike(written(), by_the_core(case.spec, case.model, case.played))
