import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipelines.catalog.records import catalog_ledger
from pipelines.storage import storage_path
from tests.support.audio import encoded, ffmpeg, write
from tests.support.beeps import RATE, beeps
from tests.support.installs import make_huge
from tsmnet import TsmnetError, stretch_file
from tsmnet.errors import UsageError
from tsmnet.stretch.files.sidecars import Followed, Neighbours, retimed

SRT = "1\n{} --> {}\nCafé at 00:00:01,000\n00:00:01,000 --> 00:00:02,000\n\n"
CUE = 'TITLE "Café INDEX 01 00:02:00"\nFILE "{}" {}\n  track 02 AUDIO\n    Index 01 {}\n'
ASS = "[Events]\nFormat: Layer, End, Start, Text\n"
ASS += "Dialogue: 0,{},{},{{\\k{}\\fad({},0)}}Café, 0:00:01.00\n"
TEXTS = {
    ".srt": (SRT, ["00:00:01,000", "0:00:02.0"], ["00:00:01,250", "0:00:02.500"]),
    ".vtt": (
        "WEBVTT\n\nNOTE 00:01.000\n\nCafé\n{} --> {} line:0\na <{}>b\n",
        ["00:01.000", "48:00.000", "00:02.000"],
        ["00:01.250", "01:00:00.000", "00:02.500"],
    ),
    ".ass": (ASS, ["0:00:02.00", "0:00:01.00", 40, 200], ["0:00:02.50", "0:00:01.25", 50, 250]),
    ".lrc": ("[{}]Café\n\n[{}]three\n", ["00:01.00", "00:03.00"], ["00:01.25", "00:03.75"]),
    ".cue": (CUE, ["album.wav", "WAVE", "00:02:00"], ["slow.mp3", "MP3", "00:02:38"]),
}


def slowed(name, content):
    return retimed(name, content, [Followed("album.flac", "slow.mp3", lambda at: at / 0.8)])


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "gbk"])
def test_only_times_and_names_change(kind, end, encoding):
    text, *values = TEXTS[kind]
    old, new = (text.format(*v).replace("\n", end).encode(encoding) for v in values)
    assert slowed(f"a{kind.upper()}", old) == new


@pytest.mark.parametrize("kind", TEXTS)
def test_big_endian_text_needs_its_mark(kind):
    text, *values = TEXTS[kind]
    old, new = (f"\ufeff{text.format(*v)}".encode("utf-16-be") for v in values)
    assert slowed(f"a{kind}", old) == new
    with pytest.raises(UsageError, match="save it as UTF-8"):
        slowed(f"a{kind}", old[2:])


@given(st.sampled_from(list(TEXTS)), st.integers(0, 120), st.binary(max_size=4), st.integers(0, 4))
def test_a_damaged_file_keeps_its_lines_or_is_refused_by_name(kind, at, damage, cut):
    text, values, _ = TEXTS[kind]
    content = text.format(*values).encode()
    content = content[:at] + damage + content[at + cut :]
    try:
        is_sound = slowed(f"a{kind}", content).count(b"\n") == content.count(b"\n")
    except TsmnetError as error:
        is_sound = str(error).startswith(f"a{kind}")
    assert is_sound


def test_a_sidecar_goes_with_the_longest_name():
    names = "a.mp4 A.en.SRT a.2.mp4 a.2.srt a.mp4.cue ab.srt Cover.JPG a.png scan.jpg .a.srt"
    found = Neighbours(dict.fromkeys(names.split(), 0), lambda _: b"")
    expected = {
        "A.en.SRT": "b.en.SRT",
        "a.mp4.cue": "b.mkv.cue",
        "a.png": "b.png",
        "Cover.JPG": "Cover.JPG",
    }
    assert (found.of("a.mp4", "b.mkv"), found.strays) == (expected, ["ab.srt"])


@pytest.mark.parametrize(
    ("stated", "encoding"),
    [("Café.flac", "utf-8"), ("CAFÉ.wav", "utf-16"), ("C:\\rips\\Café.wav", "cp1252")],
)
def test_a_cue_sheet_goes_with_the_file_that_it_names(stated, encoding):
    sizes = dict.fromkeys(["Cafe\u0301.flac", "Disc 1.cue", "Disc 1.mp3"], 0)
    found = Neighbours(sizes, lambda _: f'FILE "{stated}" WAVE\n'.encode(encoding))
    assert found.of("Cafe\u0301.flac", "Cafe\u0301.mp3") == {"Disc 1.cue": "Disc 1.cue"}
    assert found.of("Cafe\u0301.flac", "slow.mp3") == {"Disc 1.cue": "slow.Disc 1.cue"}
    assert not found.of("Disc 1.mp3", "b.mp3")


def test_a_sheet_for_several_files_follows_each(tsmnet, tmp_path):
    sheet = 'FILE "1.{0}" WAVE\r\n INDEX 00 {1}\r\nFILE "2.{0}" WAVE\r\n INDEX 01 {2}\r\n'
    first = write(tmp_path / "in/1.flac", beeps(), RATE)
    write(tmp_path / "in/2.flac", beeps(2), RATE)
    (tmp_path / "in/1.cue").write_bytes(sheet.format("wav", "00:01:00", "00:01:00").encode())
    alone = stretch_file(first, tmp_path / "alone.flac", 2, sidecars=True)
    assert "1.cue names several files" in alone.notes[0]
    words = ["stretch", tmp_path / "in", tmp_path / "out", "--duration", 8, "--sidecars"]
    tsmnet(*words)
    expected = sheet.format("flac", "00:02:00", "00:04:00")
    assert (tmp_path / "out/1.cue").read_bytes() == expected.encode()
    write(tmp_path / "in/2.flac", beeps(3), RATE)
    assert "Would write 2 files" in tsmnet(*words, "--dry-run").out


@pytest.fixture
def album(tmp_path):
    source = write(tmp_path / "in/album.flac", beeps(), RATE)
    for kind, (text, values, _) in TEXTS.items():
        source.with_suffix(kind).write_bytes(text.format(*values).encode("cp1252"))
    source.with_name("cover.jpg").write_bytes(b"picture")
    return source


def test_they_are_written_beside_one_file_and_replace_nothing_unasked(tsmnet, album, tmp_path):
    output = tmp_path / "out/slow.mp3"
    for _ in range(2):
        tsmnet("stretch", album, output, "--speed", 0.8, "--sidecars")
    planned = tsmnet("stretch", album, output, "--speed", 0.8, "--sidecars", "--dry-run").out
    assert planned.count("would write") == 1  # the sidecars are as they should be
    output.with_suffix(".lrc").write_bytes(lyrics := output.with_suffix(".lrc").read_bytes() + b"!")
    for words, cause in (([output], "--overwrite"), ([album.with_suffix(".mp3")], "source itself")):
        assert cause in tsmnet("stretch", album, *words, "--speed", 2, "--sidecars", status=2).err
    output.with_suffix(".lrc").write_bytes(lyrics[:-1])
    for kind, (text, _, values) in TEXTS.items():
        assert output.with_suffix(kind).read_bytes() == text.format(*values).encode("cp1252")
    assert output.with_name("cover.jpg").read_bytes() == b"picture"


def test_they_follow_the_pace_that_was_used(album, tmp_path):
    album.with_suffix(".lrc").write_text("[00:01.100]word")
    saved = tmp_path / "map.csv"
    stretch_file(album, tmp_path / "b.wav", 0.6, pace="speech", sidecars=True, save_time_map=saved)
    time = np.interp(1.1, *np.loadtxt(saved, delimiter=",", skiprows=2).T)
    assert (tmp_path / "b.lrc").read_text() == f"[00:{time:06.3f}]word"
    assert abs(time - 1.1 / 0.6) > 0.005


def test_the_library_replaces_a_users_subtitles_only_when_told_to(album, tmp_path):
    (mine := tmp_path / "b.srt").write_text("mine")
    with pytest.raises(TsmnetError, match=r"b\.srt.*overwrite"):
        stretch_file(album, tmp_path / "b.wav", 2, sidecars=True)
    assert mine.read_text() == "mine" and not (tmp_path / "b.wav").exists()
    done = stretch_file(album, tmp_path / "b.wav", 2, sidecars=True, overwrite=True)
    assert f"replaced {mine.as_posix()}" in done.notes and b"00:00:00,500" in mine.read_bytes()


def test_in_a_catalog_they_follow_the_pace_too(tsmnet, album, tmp_path):
    album.with_suffix(".lrc").write_text("[00:01.100]word")
    options = ["--speed", 0.6, "--pace", "speech", "--sidecars"]
    tsmnet("stretch", album, tmp_path / "one/album.flac", *options)
    tsmnet("stretch", album.parent, tmp_path / "all", *options)
    one, from_catalog = ((tmp_path / name / "album.lrc").read_text() for name in ("one", "all"))
    assert one == from_catalog != "[00:01.833]word"


def test_a_wrong_or_huge_one_is_named_and_does_not_stop_the_sound(album, tmp_path):
    album.with_suffix(".srt").write_text("1\n00;01 --> soon\n")
    with album.with_suffix(".ass").open("wb") as file:
        make_huge(file)
    notes = " ".join(stretch_file(album, tmp_path / "b.wav", 2, sidecars=True).notes)
    assert "album.srt, line 2" in notes and "album.ass: a sidecar may have 32 MiB" in notes
    assert {file.suffix for file in tmp_path.glob("b.*")} == {".wav", ".lrc", ".vtt", ".cue"}


def test_in_a_catalog_on_s3_they_are_rows_and_a_video_keeps_its_picture(tsmnet, bucket, album):
    film = ffmpeg(
        "-f", "lavfi", "-i", "testsrc=d=4:s=64x48", "-i", album, album.with_name("talk.mkv")
    )
    for file in album.parent.iterdir():
        (bucket / "in/a" / file.name).write(file.read_bytes())
    (bucket / "in/a/talk.en.srt").write(b"no times")
    words = ["stretch", bucket / "in", bucket / "out", "--speed", 0.8, "--sidecars", "--video"]
    assert "talk.en.srt: found no times" in tsmnet(*words, status=1).err
    assert b"[00:03.75]" in (bucket / "out/a/album.lrc").read()
    assert b'"album.flac" WAVE' in (bucket / "out/a/album.cue").read()
    assert b"V_MPEG4" in (bucket / "out/a" / film.name).read()
    rows = catalog_ledger(storage_path(str(bucket / "out"))).load(["status"])["status"].to_pylist()
    assert sorted(rows) == ["done"] * 8 + ["failed"]
    (bucket / "in/a/talk.en.srt").write(b"00:04,000 --> 00:08,000\nlate\n")
    assert "8 up to date" in tsmnet(*words).out
    assert (bucket / "out/a/talk.en.srt").read() == b"00:05,000 --> 00:10,000\nlate\n"
    (bucket / "in/a/album.flac").write(encoded(beeps(3), RATE, "FLAC"))
    assert "Would write 6 files" in tsmnet(*words, "--dry-run").out  # with the five that follow it
