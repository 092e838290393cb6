"""Disks that ignore letter case. Under Wine the disk really does; elsewhere it only says so."""

import pytest

from pipelines.storage import storage_path
from tests.support.archives import upload
from tests.support.audio import encoded, tone
from tests.support.processes import contents
from tsmnet import TsmnetError, stretch_file
from tsmnet.paths import aliases

FAST = ("--speed", 2, "--model", "wsola")
SONG = encoded(tone())


@pytest.fixture
def disk(tmp_path, monkeypatch):
    if not aliases.ignores_case(tmp_path):
        monkeypatch.setattr(aliases, "ignores_case", lambda _: True)
    return upload(storage_path(tmp_path), {"music/take.wav": SONG, "music/other.wav": SONG})


@pytest.mark.parametrize(
    ("rows", "dest", "message"),
    [
        ("music/take.wav,a.wav\nmusic/other.wav,A.WAV", "out", "would both be written"),
        ("music/take.wav,live\nmusic/other.wav,LIVE/a.wav", "out", "both a file and a folder"),
        ("music/take.wav,TAKE.wav", "music", "never overwritten"),
        ("music/take.wav,take.wav", "MUSIC", "never overwritten"),
        ("music/take.wav,.TSMNET/a.wav", "out", "is not inside"),
    ],
)
def test_another_spelling_gets_past_no_check(tsmnet, disk, rows, dest, message):
    before = contents(upload(disk, {"list.csv": f"path,output\n{rows}".encode()}))
    said = tsmnet("stretch", disk / "list.csv", disk / dest, *FAST, "--overwrite", status=2).err
    assert message in said and contents(disk) == before


def test_dest_is_known_for_the_source_folder(tsmnet, disk):
    said = tsmnet("stretch", disk / "music", disk / "MUSIC", *FAST, "--overwrite", status=2).err
    assert "the source folder itself" in said


def test_a_users_file_in_another_case_needs_overwrite(tsmnet, disk):
    upload(disk, {"out/TAKE.wav": b"mine"})
    assert "take.wav exists" in tsmnet("stretch", disk / "music", disk / "out", *FAST, status=1).err
    assert (disk / "out/TAKE.wav").read() == b"mine"


def test_an_output_that_was_renamed_in_case_is_up_to_date(tsmnet, disk):
    tsmnet("stretch", disk / "music", disk / "out", *FAST)
    (disk.path / "out/take.wav").rename(disk.path / "out/Take.wav")
    assert "2 up to date" in tsmnet("stretch", disk / "music", disk / "out", *FAST).out


def test_a_time_map_does_not_take_the_outputs_place(tsmnet, disk):
    song, output, map_file = disk / "music/take.wav", disk / "a.wav", disk / "A.wav"
    said = tsmnet("stretch", song, output, *FAST, "--save-time-map", map_file, status=2).err
    assert "the output itself" in said
    with pytest.raises(TsmnetError, match="the output itself"):
        stretch_file(song.path, output.path, 2, save_time_map=map_file.path)
