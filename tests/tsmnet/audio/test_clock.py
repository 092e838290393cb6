"""What follows a late start, a gap, damage or a join comes at its own time."""

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from tests.support.audio import ffmpeg, noise, read_audio, tone, write
from tests.support.beeps import RATE, beep_times, beeps
from tsmnet import TsmnetError, stretch_file
from tsmnet.audio.dither import Quantiser
from tsmnet.stretch.spec import parse_speed

PICTURE = ("-f", "lavfi", "-i", "testsrc=d=4:s=64x48:r=25")
IN_TIME = [0, 1.25, 2.5, 3.75]


@pytest.fixture
def sound(tmp_path):
    return write(tmp_path / "beeps.wav", beeps(), RATE)


def slowed(source):
    result = stretch_file(source, source.with_name("slow.wav"), 0.8)
    return beep_times(result.path), result.seconds, " ".join(result.notes)


@pytest.mark.parametrize("name", ["late.webm", "late.mp4"])
def test_a_late_start_is_kept(sound, name):
    late = ffmpeg(*PICTURE, "-itsoffset", 1, "-i", sound, "-t", 3.8, sound.with_name(name))
    times, seconds, notes = slowed(late)
    assert times == pytest.approx(IN_TIME[1:], abs=0.015) and seconds == pytest.approx(
        4.75, abs=0.03
    )
    assert "silence stands in from 0.00 to 0.9" in notes


def test_a_gap_is_silence(sound):
    cut = ("-af", "aselect='not(between(t,1.2,1.9))'", "-c:a", "libopus")
    times, _, notes = slowed(ffmpeg("-i", sound, *cut, sound.with_name("gap.mka")))
    assert times == pytest.approx(IN_TIME, abs=0.015) and "from 1.2" in notes


def test_a_jump_of_hours_is_not_filled(sound):
    jump = ("-af", "asetpts='PTS+gte(T,2.5)*9000/TB'", "-c:a", "flac")
    _, seconds, notes = slowed(ffmpeg("-i", sound, *jump, sound.with_name("jump.mka")))
    assert seconds == 5 and "9,000.00 s at 2.5" in notes


@pytest.mark.parametrize("name", ["a.flac", "a.ogg"])
def test_damage_in_the_middle_is_silence(sound, name):
    file = ffmpeg("-i", sound, "-page_duration", 100_000, sound.with_name(name))
    data = bytearray(file.read_bytes())
    start, stop = len(data) * 40 // 100, len(data) * 47 // 100
    data[start:stop] = bytes(stop - start)
    file.write_bytes(data)
    times, seconds, notes = slowed(file)
    assert times == pytest.approx(IN_TIME, abs=0.015) and seconds == pytest.approx(5, abs=0.01)
    assert "silence stands in from 1." in notes and "cut off" not in notes


@pytest.mark.parametrize(
    "tags", [(), ("-write_id3v1", 1, "-metadata", "title=a"), ("-id3v2_version", 0)]
)
def test_joined_mp3s_keep_time(sound, tags):
    file = ffmpeg("-i", sound, "-t", 2, *tags, sound.with_name("joined.mp3"))
    file.write_bytes(2 * file.read_bytes())
    assert slowed(file) == (pytest.approx(IN_TIME, abs=0.003), 5, "")


@pytest.mark.parametrize(
    "name", ["a.ogg", "a.opus", "a.m4a", "a.mka", "a.ts", "a.mp3", "a.wma", "a.aac"]
)
def test_a_sound_file_has_no_gaps(sound, name):
    assert slowed(ffmpeg("-i", sound, sound.with_name(name)))[2] == ""


@pytest.mark.parametrize("subtype", ["FLOAT", "DOUBLE", "PCM_24"])
def test_big_endian_wav_is_read(tmp_path, subtype):
    soundfile.write(tmp_path / "a.wav", tone()[0], 22050, subtype, "BIG")
    result = stretch_file(tmp_path / "a.wav", tmp_path / "b.wav", 1)
    assert soundfile.info(result.path).subtype == subtype
    np.testing.assert_allclose(read_audio(result.path)[0], tone(), atol=1e-6)


def test_sixteen_bits_are_dithered_alike_each_time_and_silence_stays():
    faint = np.pad(tone(2, level=0.4 / 2**15) + noise(2, level=1e-8), ((0, 0), (22050, 0)))
    one, other = (
        np.concatenate([*map(Quantiser(16), np.array_split(faint, n, 1))], 1) for n in (1, 7)
    )
    np.testing.assert_array_equal(one, other)
    assert not one[:, :22050].any()
    assert (one[0] / 2**31) @ faint[0] / (faint[0] @ faint[0]) == pytest.approx(1, abs=0.05)


def test_a_stretched_file_has_that_dither(tmp_path):
    source = write(tmp_path / "a.wav", tone())
    precise = write(tmp_path / "float.wav", read_audio(source)[0], subtype="FLOAT")
    one, other, exact = (
        read_audio(stretch_file(file, tmp_path / f"{number}.wav", 0.8).path)[0]
        for number, file in enumerate([source, source, precise])
    )
    np.testing.assert_array_equal(one, other)
    assert np.var((one - exact) * 2**15) == pytest.approx(1 / 4, rel=0.05)  # rounding gives 1/12


@pytest.mark.parametrize(
    ("text", "speed"),
    [("+50%", 1.5), ("-20%", 0.8), ("−12,5 %", 0.875), ("50%", 0.5), ("25/23.976", 25 / 23.976)],
)
def test_typed_speeds(tsmnet, sound, text, speed):
    tsmnet("stretch", sound, sound.with_name("b.wav"), "--speed", text, "--model", "wsola")
    assert soundfile.info(sound.with_name("b.wav")).frames == round(4 * RATE / speed)


@given(st.text("0123456789+-/%.x", max_size=7))
def test_a_typed_speed_is_in_range_or_refused(text):
    try:
        speed = parse_speed(text)
    except TsmnetError:
        speed = 1
    assert 0.05 <= speed <= 8


def test_a_huge_time_map_is_refused_unread(tsmnet, sound):
    with (file := sound.with_name("map.csv")).open("wb") as opened:
        opened.truncate(1 << 36)
    assert "8 MiB" in tsmnet("stretch", sound, "b.wav", "--time-map", file, status=2).err
    with pytest.raises(TsmnetError, match="8 MiB"):
        stretch_file(sound, sound.with_name("b.wav"), time_map=file)
