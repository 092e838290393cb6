"""Sources and destinations that overlap, move or share a name."""

import os
import shutil

import pytest

from pipelines.storage import storage_path
from pipelines.storage.digests import sampled_digest
from tests.support.archives import upload
from tests.support.corpora import recording
from tests.support.installs import not_on_windows
from tests.support.processes import contents

FAST = ("--speed", 2, "--model", "wsola")


@pytest.mark.parametrize("how", ["plain", pytest.param("through a link", marks=not_on_windows)])
def test_no_flag_overwrites_a_recording_under_source(tsmnet, tmp_path, how):
    music = upload(storage_path(tmp_path / "music"), {"01.wav": recording(1)})
    live = upload(music / "live" if how == "plain" else storage_path(tmp_path / "disk"), {})
    upload(live, {"01.wav": recording(2)})
    if how != "plain":
        (music.path / "live").symlink_to(live.path)
    status = 1 if how == "plain" else 2
    error = tsmnet("stretch", music, music / "live", *FAST, "--overwrite", status=status).err
    assert "never overwritten" in error
    assert (live / "01.wav").read() == recording(2)


def test_another_sources_output_needs_overwrite(tsmnet, anywhere):
    first, second = (upload(anywhere / f"album{n}", {"01.wav": recording(n)}) for n in (1, 2))
    if not anywhere.url.startswith("s3://"):
        shutil.copystat(first.path / "01.wav", second.path / "01.wav")
    dest = anywhere / "out"
    tsmnet("stretch", first, dest, *FAST)
    before = contents(dest)
    error = tsmnet("stretch", second, dest, *FAST, status=1).err
    assert f"the output of {first}/01.wav; add --overwrite" in error
    assert "1 up to date" in tsmnet("stretch", first, dest, *FAST).out
    plan = tsmnet("stretch", second, dest, *FAST, "--overwrite", "--dry-run").out
    assert f"replacing a file that is the output of {first}/01.wav" in plan
    assert contents(dest) == before
    assert "replaced 1 other file" in tsmnet("stretch", second, dest, *FAST, "--overwrite").out
    assert contents(dest) != before


def test_a_moved_source_is_up_to_date_and_still_owns_its_outputs(tsmnet, tmp_path):
    upload(storage_path(tmp_path / "here"), {"01.wav": recording(1, seconds=8)})
    tsmnet("stretch", tmp_path / "here", tmp_path / "out", *FAST)
    os.rename(tmp_path / "here", tmp_path / "there")
    upload(storage_path(tmp_path / "here"), {"01.wav": recording(2)})
    assert "1 up to date" in tsmnet("stretch", tmp_path / "there", tmp_path / "out", *FAST).out
    tsmnet("stretch", tmp_path / "here", tmp_path / "out", *FAST, status=1)
    upload(storage_path(tmp_path / "there"), {"01.wav": recording(3)})
    summary = tsmnet("stretch", tmp_path / "there", tmp_path / "out", *FAST).out
    assert "replaced 1 earlier output" in summary


def test_our_own_outputs_inside_source_are_passed_over(tsmnet, anywhere):
    music = upload(anywhere, {"a.wav": recording(1), "slow/mine.wav": recording(2)})
    assert "1 other file in DEST" in tsmnet("stretch", music, music / "slow", *FAST).err
    note = tsmnet("stretch", music, music / "fast", *FAST).err
    assert f"passing over 1 file that tsmnet wrote in {music}/slow" in note
    assert contents(music / "fast").keys() == {"a.wav", "slow/mine.wav"}
    again = tsmnet("stretch", music / "slow", music / "slower", *FAST, "--dry-run")
    assert "Would write 2 files" in again.out


def test_one_file_says_when_it_replaces_an_earlier_output(tsmnet, tmp_path):
    upload(storage_path(tmp_path), {"a.wav": recording(1), "b.wav": recording(2)})
    assert "replacing" not in tsmnet("stretch", tmp_path / "a.wav", tmp_path / "o.wav", *FAST).out
    assert "replacing" in tsmnet("stretch", tmp_path / "a.wav", tmp_path / "o.wav", *FAST).out


@pytest.mark.parametrize("differing", [0, 1_000_000, 4_999_999])
def test_large_files_are_told_apart_by_pieces_from_end_to_end(tmp_path, differing):
    content = bytearray(5_000_000)
    folder = upload(storage_path(tmp_path), {"silent": content, "copy": content})
    content[differing] = 1
    upload(folder, {"other": content})
    silent, copy, other = (
        sampled_digest(folder / n, len(content)) for n in ("silent", "copy", "other")
    )
    assert silent == copy != other
