"""`beats`: uneven ones go onto a grid."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.audio import noise, read_audio, write
from tests.support.installs import needs_full_install
from tests.support.loops import sample
from tsmnet import Stretcher, TimeMap, TsmnetError, stretch_file
from tsmnet.errors import UsageError
from tsmnet.rhythm.beat_files import parse_beats

RATE = 44100
BEATS = (0.5, 0.96, 1.52, 1.98, 2.58, 3.04, 3.5, 4.08, 4.54, 5.1, 5.56, 6.06)


def clicks(folder):
    audio = noise(6.5, RATE, level=1e-4)
    for time in BEATS:
        audio[0, round(time * RATE) :][:40] += 0.6 * (-0.9) ** np.arange(40)
    return write(folder / "take.wav", audio, RATE)


def click_times(path):
    loud = np.flatnonzero(np.abs(read_audio(path)[0][0]) > 0.2) / RATE
    return loud[np.diff(loud, prepend=-1) > 0.1]


@pytest.mark.parametrize("bpm", [120, 90])
@pytest.mark.parametrize("way", ["file", pytest.param("auto", marks=needs_full_install)])
def test_clicks_land_on_the_grid(tsmnet, tmp_path, way, bpm):
    (file := tmp_path / "beats.txt").write_text("".join(f"{t}\t{t}\tbeat\n" for t in BEATS))
    beats = file if way == "file" else "AUTO"
    told = tsmnet("stretch", clicks(tmp_path), tmp_path / "b.wav", "--beats", beats, "--bpm", bpm)
    grid = 0.5 + 60 / bpm * np.arange(len(BEATS))
    assert click_times(tmp_path / "b.wav") == pytest.approx(grid, abs=0.003)
    assert ("--beats FILE" in told.err) == (way == "auto")


def test_without_a_tempo_the_take_keeps_its_mean_one(tmp_path):
    result = stretch_file(clicks(tmp_path), tmp_path / "b.wav", beats=np.array(BEATS))
    grid = np.linspace(BEATS[0], BEATS[-1], len(BEATS))
    assert click_times(result.path) == pytest.approx(grid, abs=0.003)


@needs_full_install
def test_real_drums_that_drift_are_tracked_back(tmp_path):
    drums, rate = sample("loop_mika")  # 16 beats at 120
    even = np.arange(1, 17) / 2
    played = np.cumsum(np.random.default_rng(0).uniform(0.46, 0.54, 16))
    take = Stretcher()(drums, TimeMap.from_seconds([*zip(even, played, strict=True)]), rate)
    source = write(tmp_path / "a.wav", take / 2, rate)
    stretch_file(source, tmp_path / "b.wav", bpm=120, beats="auto", save_time_map=tmp_path / "map")
    rows = np.loadtxt(tmp_path / "map", delimiter=",", skiprows=2)
    assert np.diff(np.interp(played[:-1], *rows.T)) == pytest.approx([0.5] * 14, abs=0.01)


@needs_full_install
@pytest.mark.parametrize("audio", [noise(6), noise(0.001), 0 * noise(1)])
def test_what_has_no_beat_is_not_tracked(tmp_path, audio):
    with pytest.raises(TsmnetError, match="cannot be tracked with confidence; give --beats FILE"):
        stretch_file(write(tmp_path / "a.wav", audio), tmp_path / "b.wav", beats="auto")


def test_beats_past_the_end_are_refused(tmp_path):
    with pytest.raises(TsmnetError, match=r"the beats go on to 9\.00 s"):
        stretch_file(clicks(tmp_path), tmp_path / "b.wav", bpm=60, beats=range(10))


def comma(time):
    return f"{time:.6f}".replace(".", ",")


FORMS = {
    "plain": lambda n, t: f"{t}",
    "decimal commas": lambda n, t: comma(t),
    "clock": lambda n, t: f"0:{t:06.3f}",
    "Audacity": lambda n, t: f"{t:.6f}\t{t:.6f}\tbeat {n}\n\\\t100.0\t200.0",
    "Audacity in German": lambda n, t: f"{comma(t)}\t{comma(t)}\t",
    "Sonic Visualiser": lambda n, t: f'{t:.9f},"{n // 4 + 1}.{n % 4 + 1}"',
    "numbered": lambda n, t: f"{n + 1},{t:.2f}",
    "a spreadsheet": lambda n, t: f"Beat {n};{comma(t)};;",
    "spaces": lambda n, t: f"  {t:.3f}   {n % 4 + 1}",
}


@given(
    st.sampled_from([*FORMS]),
    st.sampled_from(["", "My take\n", "120 bpm take\n\n", "# beats\n", "Time (s)\n"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_files_as_people_save_them(form, title, newline, encoding):
    text = title + "".join(f"{FORMS[form](*beat)}\n" for beat in enumerate(BEATS))
    assert parse_beats(text.replace("\n", newline).encode(encoding), "a") == BEATS


@pytest.mark.parametrize(
    "text",
    [
        "0.5, 0.96, 1.52",
        "[0.5 0.96 1.52]",
        "LABEL,TIME\n1.1,0.5\n1.2,0.96\n1.3,1.52\n1.3,1.52",
        '<model sampleRate="1000"/>\n<point frame="500"/><point frame="960"/><point frame="1520"/>',
    ],
)
def test_other_forms(text):
    assert parse_beats(text.encode(), "a") == BEATS[:3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "fewer than two beats"),
        ("0.5\nsoon\n1.5", "line 2: expected a time"),
        ("time,label\nNaN,a\n1.0,b\n1.5,c", "line 2: expected a time"),
        ("0.5\n1.5\n1.0", "line 3: each beat must be later"),
        ("0.5\n1.0\n1.5\n2.5\n3.0", "line 4: .* is one missing"),
        ("500\n1000\n1500", "are its times in seconds"),
        ("1,1\n2,2\n3,3", "could be a time, or a time and a label"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(text, cause):
    with pytest.raises(UsageError, match=cause):
        parse_beats(text.encode(), "a")
