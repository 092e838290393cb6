import numpy as np
import pytest

from tests.support.audio import noise, read_audio, tone, write
from tsmnet import Stretcher, TimeMap, TsmnetError, stretch_file
from tsmnet.stretch.files import timing

PAIRS = TimeMap.from_seconds([(0.2, 0.4), (0.5, 0.6)])


@pytest.fixture
def song(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "map.csv").write_text("0.2,0.4\n0.5,0.6\n")
    return write(tmp_path / "song.wav", tone(channels=2) + noise(channels=2), subtype="FLOAT")


@pytest.mark.parametrize(
    ("words", "for_the_file", "for_the_array"),
    [
        ("--speed 0.8", {"speed": 0.8}, {"speed": 0.8}),
        ("--speed 40% --pitch 12", {"speed": "40%", "pitch": 12}, {"speed": 0.4, "pitch": 12}),
        ("--pitch -2", {"pitch": -2}, {"pitch": -2}),
        ("--speed 0.7:1", {"speed": TimeMap.ramp(0.7, 1)}, {"speed": TimeMap.ramp(0.7, 1)}),
        ("--speed 6 --loop", {"speed": 6, "loop": True}, {"speed": 6, "loop": True}),
        ("--duration 2", {"duration": 2}, {"speed": 0.5}),
        ("--bpm 100:125", {"bpm": (100, 125)}, {"speed": 1.25}),
        ("--time-map map.csv", {"time_map": "map.csv"}, {"speed": PAIRS}),
        ("--time-map map.csv", {"time_map": PAIRS}, {"speed": PAIRS}),
    ],
)
def test_the_command_and_the_library_give_the_same_samples(
    tsmnet, song, words, for_the_file, for_the_array
):
    tsmnet("stretch", song, "command.wav", *words.split())
    result = stretch_file(song, "library.wav", **for_the_file)
    expected = Stretcher()(read_audio(song)[0], sample_rate=22050, **for_the_array)
    np.testing.assert_array_equal(read_audio(song.with_name("command.wav"))[0], expected)
    np.testing.assert_array_equal(read_audio(result.path)[0], expected)
    assert (result.source_seconds, result.seconds) == (1, expected.shape[1] / 22050)


@pytest.mark.parametrize("name", ["loop.flac", "loop.opus"])
def test_a_loud_loop_still_joins_after_limiting_and_resampling(tmp_path, name):
    audio = tone(1, 44100, 55, level=0.9)
    audio[0, 200:260] += 0.9 * np.hanning(60)  # an over just after the start
    result = stretch_file(
        write(tmp_path / "in.wav", audio, 44100, "FLOAT"), tmp_path / name, 0.8, loop=True
    )
    output, sample_rate = read_audio(result.path)
    assert any("limited" in note for note in result.notes)
    assert output.shape[1] == 1.25 * sample_rate
    assert abs(output[0, 0] - output[0, -1]) < (0.01 if name == "loop.flac" else 0.1)


def test_it_says_what_it_converted_and_replaced(song):
    first = stretch_file(song, "out/", 2, format="OPUS")
    assert first.path == song.parent / "out/song.opus" and "Hz" in first.notes[0]
    assert "replaced the file that was there" in stretch_file(song, first.path, 3).notes


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("song.wav", "song.wav", 2), {"overwrite": True}, "the source itself"),
        (("song.wav", "other.wav", 2), {}, "pass overwrite=True"),
        (("absent.wav", "a.wav", 2), {}, "absent.wav: no such file"),
        ((".", "a.wav", 2), {}, "a folder"),
        (("map.csv", "new/a.wav", 2), {}, "map.csv"),
        (("song.wav", "a.wma", 2), {}, "cannot write .wma"),
        (("song.wav", "song.wav/a.wav", 2), {}, "song.wav is a file, not a folder"),
        (("s3://bucket/a.wav", "a.wav", 2), {}, "must be a local path"),
        ((None, "a.wav", 2), {}, "source must be a path"),
        (("song.wav", "a.wav"), {}, "give one of"),
        (("song.wav", "a.wav", 2), {"duration": 3}, "give one of"),
        (("song.wav", "a.wav"), {"duration": "soon"}, "^duration soon: write a length"),
        (("song.wav", "a.wav"), {"time_map": "absent.csv"}, "absent.csv: No such file"),
        (("song.wav", "a.wav", 2), {"format": "wma"}, "format must be one of"),
        (("song.wav", "a.wav", 2), {"loop": True}, "song.wav: a loop is held in memory"),
    ],
)
def test_a_bad_request_leaves_nothing(song, monkeypatch, arguments, options, message):
    monkeypatch.setattr(timing, "MAX_LOOP_SECONDS", 0.5)
    write(song.with_name("other.wav"), tone())
    before = {path: path.read_bytes() for path in song.parent.iterdir()}
    with pytest.raises(TsmnetError, match=message):
        stretch_file(*arguments, **options)
    assert {path: path.read_bytes() for path in song.parent.iterdir()} == before
