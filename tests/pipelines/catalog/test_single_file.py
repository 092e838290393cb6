import io
import subprocess

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from tests.support.audio import encoded, read_audio, strongest_pitch, tone, write
from tests.support.processes import COMMAND
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.errors import UsageError
from tsmnet.stretch.spec import Anchors
from tsmnet.stretch.time_map_file import parse_time_map


@pytest.fixture
def song(tmp_path):
    return write(tmp_path / "-my {song} v1.2 曲.wav", tone(2))


@pytest.mark.parametrize(
    ("words", "samples", "pitch"),
    [
        ("--speed 80%", 55125, 440),
        ("--speed 0,8", 55125, 440),
        ("--speed 1.5x", 29400, 440),
        ("--duration 0:03", 66150, 440),
        ("--bpm 120:90", 58800, 440),
        ("--pitch -12", 44100, 220),
        ("--pitch 7 --speed 1.25", 35280, 659.3),
    ],
)
def test_ways_to_ask(tsmnet, song, tmp_path, words, samples, pitch):
    tsmnet("stretch", song, tmp_path / "out.wav", *words.split())
    (audio,), rate = read_audio(tmp_path / "out.wav")
    assert (len(audio), strongest_pitch(audio, rate)) == (samples, pytest.approx(pitch, abs=0.5))


@pytest.mark.parametrize("text", ["source,output\n1,2\n2,2.5", "22050 44100\n44100 55125\n"])
def test_a_time_map_moves_each_moment(tsmnet, tmp_path, text):
    source = write(tmp_path / "in.wav", np.c_[tone(1), tone(0.5, level=0), tone(0.5)])
    (tmp_path / "map").write_text(text)
    tsmnet("stretch", source, tmp_path / "out.wav", "--time-map", tmp_path / "map")
    (audio,), rate = read_audio(tmp_path / "out.wav")
    silent = np.flatnonzero(np.abs(audio[:55000]).reshape(-1, 50).max(1) < 0.1) * 50 / rate
    assert (len(audio), silent[0], silent[-1]) == (
        55125,
        pytest.approx(2, abs=0.02),
        pytest.approx(2.25, abs=0.02),
    )


def test_several_speeds_give_what_each_gives_alone(tsmnet, song, tmp_path):
    tsmnet("stretch", song, tmp_path / "out.flac", "--speed", 0.5, "--speed", "2x")
    tsmnet("stretch", song, tmp_path / "alone.flac", "--speed", 2)
    assert soundfile.info(tmp_path / "out_0.5x.flac").duration == 4
    assert (tmp_path / "out_2x.flac").read_bytes() == (tmp_path / "alone.flac").read_bytes()


def test_pipes():
    words = [*COMMAND, "stretch", "-", "-", "--speed", "2", "--format", "flac"]
    output = subprocess.run(words, input=encoded(tone(2)), capture_output=True, check=True).stdout
    assert soundfile.info(io.BytesIO(output)).duration == 1


def test_one_file_from_and_to_s3(tsmnet, bucket):
    (bucket / "in.wav").write(encoded(tone(2)))
    tsmnet("stretch", bucket / "in.wav", bucket / "out.wav", "--speed", 2)
    assert soundfile.info(io.BytesIO((bucket / "out.wav").read())).duration == 1


def test_nothing_of_the_users_is_overwritten(tsmnet, song, tmp_path):
    other, before = write(tmp_path / "other.wav", tone(1)), song.read_bytes()
    (tmp_path / "link.wav").hardlink_to(song)
    for dest in (song, tmp_path, tmp_path / "link.wav"):
        assert (
            "never overwritten"
            in tsmnet("stretch", song, dest, "--speed", 2, "--overwrite", status=2).err
        )
    assert "--overwrite" in tsmnet("stretch", song, other, "--speed", 4, status=2).err
    assert (song.read_bytes(), soundfile.info(other).duration) == (before, 1)
    tsmnet("stretch", song, other, "--speed", 4, "--overwrite")
    assert soundfile.info(other).duration == 0.5


@pytest.mark.parametrize(
    ("words", "message"),
    [
        *[(f"--speed {s}", "from 0.05 to 8") for s in ("0", "-1", "8.1", "4%", "1:9")],
        *[(f"--speed {s}", "not a number") for s in ("nan", "inf", "fast")],
        ("--speed 80", "write 80%"),
        ("--speed 2 --bpm 1:2", "only one of"),
        ("--duration 100", "from 0.05 to 8"),
        ("--speed 0.7:", "in the ramp '0.7:'"),
        ("", "say how to stretch"),
    ],
)
def test_a_bad_request_leaves_nothing(tsmnet, song, tmp_path, words, message):
    assert message in tsmnet("stretch", song, tmp_path / "new/o.wav", *words.split(), status=2).err
    assert list(tmp_path.iterdir()) == [song]


def test_a_failure_halfway_leaves_nothing(tsmnet, tmp_path):
    source = write(tmp_path / "in.wav", np.c_[tone(30), tone(1) * np.nan], subtype="FLOAT")
    words = ["--speed", 2, "--model", "wsola"]
    assert (
        "in.wav: it holds NaN"
        in tsmnet("stretch", source, tmp_path / "o.mp3", *words, status=1).err
    )
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(
    "content",
    [
        b"1.5,2\n3,4.25",
        b"\xef\xbb\xbfSource (s),Output (s)\r\n0,0\r\n\r\n1.5,2\r\n,\r\n3,4.25\r\n",
        "Tempo für Übung\nTARGET;SOURCE\n2;1,5\n4,25;3\n".encode("cp1252"),
        "from\tto\tnote\n0:01.5\t2\tintro\n3\t4,25\t\n".encode("utf-16"),
        b'# a comment\n"1,5",2\n3,"4,25"',
    ],
)
def test_time_maps_as_people_save_them(content):
    assert parse_time_map(content, "map") == Anchors((0, 1.5, 3), (0, 2, 4.25))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"1,2\n1,5,2,5", "line 2: expected two times"),
        (b"2,2\n1,3", "line 2: both times must be later"),
        (b"1,1\n2,99", "line 2: speed must be"),
        (b"1,2\n#DIV/0!,3", "line 2: expected two times"),
        (b"10 20", "separate seconds with a comma"),
        (b"", "found no rows"),
    ],
)
def test_a_bad_time_map_names_the_line(content, message):
    with pytest.raises(UsageError, match=message):
        parse_time_map(content, "map")


@given(
    st.lists(st.tuples(st.floats(1, 1e6), st.floats(0.25, 4)), min_size=1, max_size=6),
    st.floats(-1e4, 1e7),
)
def test_a_time_map_and_its_inverse_agree(parts, position):
    lengths, speeds = np.array([(0, 0), *parts]).T
    time_map = LinearMap.through(lengths.cumsum(), (lengths * speeds).cumsum())
    assert time_map.to_output(time_map.to_source(position)) == pytest.approx(position, abs=1e-3)
