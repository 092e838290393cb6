"""What follows a late start, a gap, damage or a join comes at its own time."""

import io

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from mutagen.apev2 import APEv2

from tests.support.audio import ffmpeg, noise, read_audio, tone, write
from tests.support.beeps import RATE, beep_times, beeps
from tests.support.installs import make_huge
from tsmnet import TsmnetError, stretch_file
from tsmnet.audio.read.mp3_frames import mp3_layout
from tsmnet.audio.read.timestamps import SourceClock, TrackClock
from tsmnet.audio.write.dither import PERIOD, Quantiser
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


def test_a_long_gap_is_filled_if_the_picture_runs_through_it(tmp_path):
    sound = write(tmp_path / "a.wav", noise(16000 / 22050), 8000)
    picture = ("-f", "lavfi", "-i", "color=d=702:s=16x16:r=1")
    jump = ("-af", "asetpts='PTS+gte(T,1)*700/TB'", "-c:a", "flac")
    source = ffmpeg(*picture, "-i", sound, *jump, tmp_path / "a.mkv")
    result = stretch_file(source, tmp_path / "b.flac", 1)
    assert result.seconds == pytest.approx(702, abs=0.01) and "silence" in result.notes[0]


@pytest.mark.parametrize("name", ["b.m4a", "b.mp3", "b.opus"])
def test_chapters_follow_a_jump(sound, name):
    chapter = "[CHAPTER]\nTIMEBASE=1/1\nSTART={}\nEND={}\n"
    text = ";FFMETADATA1\n" + chapter.format(0, 9003) + chapter.format(9003, 9004)
    (marks := sound.with_name("marks")).write_text(text)
    jump = ("-af", "asetpts='PTS+gte(T,2.5)*9000/TB'", "-c:a", "flac")
    source = ffmpeg("-i", sound, "-i", marks, *jump, sound.with_name("a.mka"))
    with av.open(stretch_file(source, sound.with_name(name), 0.8).path) as output:
        starts = [float(found["start"] * found["time_base"]) for found in output.chapters()]
        assert starts == pytest.approx([0, 3.75], abs=0.01)
        assert name != "b.m4a" or output.streams.data  # the track that Apple's players read


@given(st.lists(st.sampled_from([-2.5, -0.3, 0.0, 700.0, 9000.0]), max_size=5), st.floats(0, 0.01))
def test_another_track_with_the_same_jumps_plays_evenly(jumps, jitter):
    played = np.arange(0, 3 * len(jumps) + 3, 0.05)
    stamps = played + np.cumsum([0, *jumps])[(played // 3).astype(int)]
    clock = SourceClock()
    for number, (stamp, time) in enumerate(zip(stamps, played, strict=True)):
        clock.observe(stamp + jitter * (-1) ** number, time)
    track = TrackClock(clock)
    followed = np.array([stamp - track.lead(stamp) for stamp in stamps])
    is_clear = abs((played + 1.5) % 3 - 1.5) > 0.35  # where time overlaps, either is right
    np.testing.assert_allclose(followed[is_clear], played[is_clear], atol=0.011)


def test_the_clock_follows_drift_and_not_one_wrong_timestamp():
    clock = SourceClock()
    for played in np.arange(0, 1000, 0.1):
        clock.observe(played * 0.999 + 50 * (played == 500), played)
    assert [clock.played(t * 0.999) for t in (10, 520, 990)] == pytest.approx(
        [10, 520, 990], abs=0.045
    )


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


def test_an_ape_tag_between_mp3s_is_no_damage(sound):
    file = ffmpeg("-i", sound, "-t", 2, sound.with_name("joined.mp3"))
    tag = APEv2()
    tag["MP3GAIN_MINMAX"] = "1,2"
    tag.save(file)
    file.write_bytes(2 * file.read_bytes())
    assert slowed(file) == (pytest.approx(IN_TIME, abs=0.003), 5, "")


@pytest.mark.parametrize("headers", [(0, 0), (0, 1), (1, 0), (1, 0, 1)])
@pytest.mark.parametrize("rate", [22050, 44100])
@pytest.mark.slow
def test_joined_mp3s_are_as_long_as_they_were_apart(sound, headers, rate):
    words = ["-i", sound, "-t", 2, "-ar", rate, "-write_id3v1", 1, "-metadata", "title=a"]
    files = [
        ffmpeg(*words, "-write_xing", has, sound.with_name(f"{n}.mp3"))
        for n, has in enumerate(headers)
    ]
    (joined := sound.with_name("joined.mp3")).write_bytes(b"".join(f.read_bytes() for f in files))
    result = stretch_file(joined, sound.with_name("b.wav"), 1)
    assert not result.notes
    assert round(result.seconds * rate) == sum(read_audio(file)[0].shape[1] for file in files)


MP3_PIECES = [b"\xff\xfb\x10\0" + bytes(100), b"TAG" + bytes(125), b"ID3\3" + bytes(6), b"APETAGEX"]
MP3_PIECES += [b"\xff\xfb\x10" + bytes(18) + b"Info\0\0\0\2\0\0\0\xd0" + bytes(71)]


@given(st.lists(st.sampled_from(MP3_PIECES) | st.binary(max_size=5), max_size=12))
def test_the_parts_of_any_bytes_are_in_order_and_reach_both_ends(pieces):
    content = b"".join(pieces)
    ranges = [piece for part in mp3_layout(io.BytesIO(content)).parts for piece in part]
    edges = [edge for piece in ranges for edge in (piece.start, piece.stop)] or [0, len(content)]
    assert edges == sorted(edges) and (edges[0], edges[-1]) == (0, len(content))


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


def test_the_dither_goes_on_past_its_period_and_differs_between_channels():
    faint = np.full((3, 2 * PERIOD + 77), 0.25 / 2**15, np.float32)
    whole = Quantiser(16)(faint)
    cut = np.concatenate([*map(Quantiser(16), np.array_split(faint, 11, 1))], 1)
    np.testing.assert_array_equal(whole, cut)
    np.testing.assert_allclose(np.cov(whole / 2**16), np.eye(3) / 4, atol=0.005)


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
        make_huge(opened)
    assert "8 MiB" in tsmnet("stretch", sound, "b.wav", "--time-map", file, status=2).err
    with pytest.raises(TsmnetError, match="8 MiB"):
        stretch_file(sound, sound.with_name("b.wav"), time_map=file)
