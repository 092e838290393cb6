"""`start`, `end` and `repeat`: the sound, and all that follows it."""

import struct
from pathlib import Path

import av
import mutagen
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.audio import decibels, ffmpeg, noise, read_audio, tone, write
from tests.support.beeps import RATE, beep_times, beeps
from tests.support.loops import sample
from tsmnet import TsmnetError, stretch_file
from tsmnet.audio.metadata.chunks import append_chunks, read_chunks
from tsmnet.audio.read.decode import AudioReader
from tsmnet.stretch.files.reading import Input
from tsmnet.stretch.files.sidecars import Followed, retimed
from tsmnet.stretch.spec import Passage, StretchSpec
from tsmnet.text.cuts import Cut

TWICE_AT_HALF_SPEED = Cut(4, 2, 2, lambda time: 2 * time)


def test_a_bar_three_times_at_half_speed(tsmnet, tmp_path):
    song = ffmpeg("-i", write(tmp_path / "a.wav", beeps(8), RATE), tmp_path / "song.mp3")
    words = ["--start", "0:04", "--end", 6, "--speed", 0.5, "--repeat", 3]
    tsmnet("stretch", song, tmp_path / "bar.wav", *words)
    assert read_audio(tmp_path / "bar.wav")[0].shape[1] == 12 * RATE
    assert beep_times(tmp_path / "bar.wav") == pytest.approx([0, 2, 4, 6, 8, 10], abs=0.005)


def test_a_ramp_steps_from_one_repeat_to_the_next(tmp_path):
    source = write(tmp_path / "a.wav", beeps(), RATE)
    result = stretch_file(source, tmp_path / "b.wav", "0.5:1", start=1, end=3, repeat=3)
    gaps = np.diff([*beep_times(result.path), result.seconds])
    assert gaps == pytest.approx(np.repeat([1 / 0.5, 1 / 0.75, 1], 2), abs=0.005)


@pytest.mark.parametrize("speed", [0.5, 1, 1.3])
@pytest.mark.parametrize("start", [0, 1.0013])
def test_joins_do_not_click(tmp_path, speed, start):
    held = np.roll(tone(3, RATE, 110) + tone(3, RATE, 277, level=0.2), 60, 1)
    source = write(tmp_path / "a.wav", held, RATE, "FLOAT")
    result = stretch_file(source, tmp_path / "b.wav", speed, start=start, end=1.7071, repeat=3)
    output = np.pad(read_audio(result.path)[0][0], (2 * bool(start), 2))[None]
    assert np.abs(np.diff(output, 2)).max() < 0.002  # a bare cut gives 0.1 to 1


def test_a_seamless_loop_stays_so_and_a_hit_at_the_start_stays_whole(tmp_path):
    source = write(tmp_path / "a.wav", np.roll(tone(1, RATE), 20, 1), RATE, "FLOAT")
    output = read_audio(stretch_file(source, tmp_path / "b.wav", repeat=2).path)[0]
    assert decibels(output - np.tile(read_audio(source)[0], 2), output) < -50
    drums, rate = sample("loop_amen")
    source = write(tmp_path / "drums.wav", drums, rate, "FLOAT")
    output = read_audio(stretch_file(source, tmp_path / "c.wav", repeat=2).path)[0]
    np.testing.assert_array_equal(output[:, drums.shape[1] :], drums)


@pytest.fixture(scope="module")
def long_noise(tmp_path_factory):
    return write(tmp_path_factory.mktemp("passages") / "a.wav", noise(12, 48000), 48000)


@pytest.mark.parametrize(
    ("name", "is_entered"),
    [
        *((f"a.{kind}", True) for kind in ("aiff", "flac", "mp3", "m4a", "ogg", "opus", "mka")),
        ("a.aac", False),
    ],
)
def test_a_passage_is_what_a_whole_decode_has_there(long_noise, monkeypatch, name, is_entered):
    file = ffmpeg("-i", long_noise, long_noise.with_name(name))
    whole, decoded, frames = read_audio(file)[0][0], [], AudioReader._decoded
    counted = lambda *given: (decoded.append(f.samples) or (f, t) for f, t in frames(*given))  # noqa: E731
    monkeypatch.setattr(AudioReader, "_decoded", counted)
    spec = StretchSpec(passage=Passage(9.25, 10))
    part = np.concatenate([*Input(file, name).blocks(spec)], 1)[0]
    assert len(part) == 36000 and (sum(decoded) < 7 * 48000) == is_entered
    # Matroska counts in milliseconds.
    lags = range(-48, 49) if name == "a.mka" else [0]
    errors = (part[200:-500] - whole[444_200 + lag : 479_500 + lag] for lag in lags)
    assert min(decibels(error, part) for error in errors) < -20


def test_a_passage_in_the_second_link_of_a_chained_ogg_is_found(tmp_path):
    links = [
        ffmpeg(
            "-i",
            write(tmp_path / f"{pitch}.wav", tone(6, RATE, pitch), RATE),
            tmp_path / f"{pitch}.ogg",
        )
        for pitch in (300, 500)
    ]
    (chain := tmp_path / "chain.ogg").write_bytes(b"".join(Path(one).read_bytes() for one in links))
    whole = np.concatenate([*Input(chain, "chain").blocks(StretchSpec())], 1)
    for start in (4, 9):  # a seek to 4 s could land in either link
        spec = StretchSpec(passage=Passage(start, start + 1))
        part = np.concatenate([*Input(chain, "chain").blocks(spec)], 1)
        np.testing.assert_array_equal(part, whole[:, start * RATE : (start + 1) * RATE])


def test_an_end_past_the_audio_is_said_and_a_start_there_is_refused(tmp_path):
    source = ffmpeg("-i", write(tmp_path / "a.wav", beeps(), RATE), tmp_path / "a.mp3")
    result = stretch_file(source, tmp_path / "b.wav", start=3, end=9)
    assert result.seconds == 1 and "the passage ends with the audio, at 4.00 s" in result.notes
    for file in (source, tmp_path / "a.wav"):
        with pytest.raises(TsmnetError, match=r"starts at 70 s, but the audio ends at 4\.00"):
            stretch_file(file, tmp_path / "c.wav", start="1:10")
    assert not (tmp_path / "c.wav").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--start 2 --end 1", "must be later than the start"),
        ("--start soon", "write a time such as"),
        ("--start -1", "write a time such as"),
        ("--repeat 0", "from 1 to 100"),
        ("--start 1 --time-map map.csv", "--time-map takes the whole file"),
        ("--start 1 --beats auto", "--beats takes the whole file"),
        ("--end 1 --save-time-map saved.csv", "--save-time-map takes the whole file"),
        ("--repeat 2 --labels", "--labels takes the whole file"),
        ("--beats auto --speed 2", "--beats sets the speed"),
        ("--beats auto --bpm 90:120", "--beats sets the speed"),
        ("--bpm 120 --gapless", "--gapless takes no --stems or --beats"),
        ("--bpm 0", "write the tempo to reach"),
        ("--stems --speed 2", "has one track"),
    ],
)
def test_contradictions_get_one_error(tsmnet, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "a.wav", tone())
    (tmp_path / "map.csv").write_text("1,2")
    (error,) = tsmnet("stretch", "a.wav", "b.wav", *words.split(), status=2).err.splitlines()
    assert cause in error and not (tmp_path / "b.wav").exists()


def chaptered(folder, name, *more):
    marks = [(0, 3000, "one"), (3000, 5000, "two"), (5000, 7000, "three"), (7000, 8000, "four")]
    chapters = (f"[CHAPTER]\nTIMEBASE=1/1000\nSTART={a}\nEND={b}\ntitle={t}\n" for a, b, t in marks)
    (folder / "marks").write_text(";FFMETADATA1\n" + "".join(chapters))
    sound = write(folder / "a.wav", beeps(8), RATE)
    return ffmpeg("-i", sound, "-i", folder / "marks", *more, "-map_chapters", 1, folder / name)


@pytest.mark.parametrize("kind", ["mp3", "m4a", "opus", "mka"])
def test_chapters_follow(tmp_path, kind):
    source = chaptered(tmp_path, f"a.{kind}")
    result = stretch_file(source, tmp_path / f"b.{kind}", 0.5, start=4, end=6, repeat=2)
    with AudioReader(result.path) as reader:
        found = [(c["metadata"]["title"], c["start"] * c["time_base"]) for c in reader.chapters]
    assert [title for title, _ in found] == ["two", "three"] * 2
    assert [float(start) for _, start in found] == pytest.approx([0, 2, 4, 6], abs=0.03)


@pytest.mark.parametrize("kind", ["mp4", "mkv"])
def test_the_picture_and_its_subtitles_follow(tmp_path, kind):
    cues = [("0,500", "1,000", "early"), ("3,500", "4,500", "over"), ("5,000", "5,500", "inside")]
    text = "".join(f"1\n00:00:0{a} --> 00:00:0{b}\n{words}\n\n" for a, b, words in cues)
    (tmp_path / "a.srt").write_text(text)
    picture = "color=s=32x32:r=10:d=8,geq=lum=20+2.5*N:cb=128:cr=128"  # brighter with each frame
    more = ["-f", "lavfi", "-i", picture, "-i", tmp_path / "a.srt", "-c:v", "libx264", "-g", 25]
    more += ["-crf", 1, "-c:s", "mov_text" if kind == "mp4" else "srt"]
    source = chaptered(tmp_path, f"a.{kind}", *more)
    options = {"start": 4, "end": 6, "repeat": 2, "sidecars": True}
    result = stretch_file(source, tmp_path / f"b.{kind}", 0.5, **options)
    with av.open(result.path) as film:
        shown = [(f.time, (f.to_ndarray()[0, 0] - 20) / 25) for f in film.decode(video=0)]
    times, places = np.array(shown).T
    assert len(times) == 40 and places == pytest.approx(4 + (times + 0.03) % 4 / 2, abs=0.12)
    assert beep_times(result.path) == pytest.approx([0, 2, 4, 6], abs=0.03)
    with av.open(result.path) as film:
        packets = [p for p in film.demux(subtitles=0) if p.size > 2]
        spans = [float(t * p.time_base) for p in packets for t in (p.pts, p.pts + p.duration)]
    assert spans == pytest.approx([0, 1, 2, 3, 4, 5, 6, 7], abs=0.03)
    assert (tmp_path / "b.srt").read_text().split("\n\n")[2:] == [
        "3\n00:00:04,000 --> 00:00:05,000\nover",
        "4\n00:00:06,000 --> 00:00:07,000\ninside",
        "",
    ]


EVENTS = "[Events]\nFormat: Layer, Start, End, Text\n"
SIDECARS = {
    "a.vtt": (
        "WEBVTT\n\nfirst\n00:01.000 --> 00:02.000\nno\n\n"
        "second\n00:05.000 --> 00:09.000 line:0\n12\nmore\n",
        "WEBVTT\n\n1\n00:02.000 --> 00:04.000 line:0\n12\nmore\n\n"
        "2\n00:06.000 --> 00:08.000 line:0\n12\nmore\n\n",
    ),
    "a.ass": (
        f"{EVENTS}Dialogue: 0,0:00:01.00,0:00:02.00,no\nDialogue: 0,0:00:05.00,0:00:05.50,a, b",
        f"{EVENTS}Dialogue: 0,0:00:02.00,0:00:03.00,a, b\nDialogue: 0,0:00:06.00,0:00:07.00,a, b\n",
    ),
    "a.lrc": (
        "[ti:x]\r\n[offset:500]\r\n[00:01.00][00:05.50]la\r\n[00:03.50]di\r\n[00:08.00]no\r\n",
        "[ti:x]\r\n[00:00.00]di\r\n[00:02.00]la\r\n[00:04.00]di\r\n[00:06.00]la\r\n",
    ),
    "a.cue": (
        'FILE "a.wav" WAVE\n TRACK 01 AUDIO\n  INDEX 01 00:00:00\n TRACK 02 AUDIO\n  TITLE "b"\n'
        "  INDEX 00 00:02:00\n  INDEX 01 00:03:00",
        'FILE "b.wav" WAVE\n TRACK 01 AUDIO\n  TITLE "b"\n  INDEX 01 00:00:00\n'
        ' TRACK 02 AUDIO\n  TITLE "b"\n  INDEX 01 00:04:00\n',
    ),
}


@pytest.mark.parametrize("name", SIDECARS)
def test_sidecars_follow(name):
    text, expected = SIDECARS[name]
    followed = Followed("a.wav", "b.wav", TWICE_AT_HALF_SPEED)
    assert retimed(name, text.encode(), [followed]).decode() == expected


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 4)), min_size=1, max_size=6))
def test_each_cue_that_touches_the_passage_comes_once_for_each_repeat(cues):
    lines = (f"00:00:{a:02d},000 --> 00:00:{a + n:02d},000\ncue {a} {n}\n" for a, n in cues)
    text = "\n".join(f"{number}\n{line}" for number, line in enumerate(lines, 1))
    cut = retimed("a.srt", text.encode(), [Followed("a", "b", TWICE_AT_HALF_SPEED)]).decode()
    kept = [f"cue {a} {n}" for a, n in cues if a < 6 and a + n > 4]
    assert [block.split("\n")[2] for block in cut.split("\n\n")[:-1]] == kept * 2


def test_tags_and_chunks_stay_true(tmp_path):
    source = write(tmp_path / "a.wav", beeps(8), RATE)
    bext = bytes(338) + struct.pack("<Q", 1000) + bytes(256)
    append_chunks(source, [(b"bext", bext), (b"acid", bytes(24))])
    result = stretch_file(source, tmp_path / "b.wav", start=4, end=6)
    ((name, content),) = read_chunks(result.path)
    assert name == b"bext" and struct.unpack_from("<Q", content, 338) == (1000 + 4 * RATE,)
    assert "acid chunk" in " ".join(result.notes)
    tags = mutagen.File(source := write(tmp_path / "a.flac", beeps(8), RATE))
    tags.update(lyrics="[00:01.00]no\n[00:03.00]la\n[00:05.00]di", loopstart="5", looplength="9")
    tags.save()
    tags = mutagen.File(stretch_file(source, tmp_path / "b.flac", start=4, end=6).path)
    assert tags["lyrics"] == ["[00:00.00]la\n[00:01.00]di\n"] and "loopstart" not in tags


def test_a_catalog_takes_the_passage_of_each_file_and_redoes_it_for_another(tsmnet, tmp_path):
    for name in "ab":
        write(tmp_path / f"in/{name}.wav", beeps(), RATE)
    (tmp_path / "in/a.lrc").write_text("[00:00.00]no\n[00:01.00]di\n[00:02.50]la\n")
    words = ["stretch", tmp_path / "in", tmp_path / "out", "--speed", 0.5, "--sidecars"]
    tsmnet(*words, "--start", 1, "--end", 2)
    assert "replaced 3" in tsmnet(*words, "--start", 2, "--end", 3).out
    assert read_audio(tmp_path / "out/b.wav")[0].shape[1] == 2 * RATE
    assert (tmp_path / "out/a.lrc").read_text() == "[00:00.00]di\n[00:01.00]la\n"
