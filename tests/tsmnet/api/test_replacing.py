"""What the output of one file may replace, and what it leaves behind."""

import errno
import io
import os
import re
import shutil
import stat
import subprocess
import sys
from pathlib import Path

import mutagen
import pytest

from tests.support.audio import ffmpeg, tone, write
from tsmnet import TsmnetError, stretch_file

CUE = "1\n00:00:00,600 --> 00:00:00,900\nHello\n"


@pytest.fixture(autouse=True)
def sources(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(Path("A/01.wav"), tone(pitch=300))
    write(Path("B/01.wav"), tone(pitch=900))


def stretched(source, dest, speed=0.8, **options):
    return stretch_file(source, dest, speed, model="wsola", **options)


@pytest.mark.parametrize("kind", ["wav", "aiff", "flac", "mp3", "m4a", "ogg", "opus", "mka", "mov"])
def test_only_an_unedited_output_of_the_same_source_is_replaced(kind):
    output = stretched("A/01.wav", f"out.{kind}").path
    assert stretched("A/01.wav", output, 2).seconds == pytest.approx(0.5, abs=0.001)
    ours = output.read_bytes()
    with pytest.raises(TsmnetError, match="another source"):
        stretched("B/01.wav", output)
    assert output.read_bytes() == ours
    edit = Path(ffmpeg("-i", output, "-af", "areverse", f"edit.{kind}"))
    middle = len(ours) * 2 // 3
    output.write_bytes(ours[:middle] + bytes([ours[middle] ^ 1]) + ours[middle + 1 :])
    for file in (edit, output):
        with pytest.raises(TsmnetError, match="overwrite=True"):
            stretched("A/01.wav", file)
    assert stretched("B/01.wav", output, overwrite=True).seconds == pytest.approx(1.25, abs=0.001)


def test_a_new_tag_is_an_edit_and_so_is_a_changed_time_map():
    stretched("A/01.wav", "out.flac", save_time_map="map.csv")
    stretched("A/01.wav", "out.flac", 2, save_time_map="map.csv")
    tags = mutagen.File("out.flac")
    tags["title"] = "Mine"
    tags.save()
    Path("map.csv").write_text(Path("map.csv").read_text() + "2,3\n")
    for dest, options in (("out.flac", {}), ("new.flac", {"save_time_map": "map.csv"})):
        with pytest.raises(TsmnetError, match="was changed after"):
            stretched("A/01.wav", dest, **options)


def test_a_private_output_stays_private():
    stretched("A/01.wav", "out.wav").path.chmod(0o600)
    assert stat.S_IMODE(stretched("A/01.wav", "out.wav", 2).path.stat().st_mode) == 0o600


def test_the_source_is_not_overwritten_through_a_file_object():
    before = Path("A/01.wav").read_bytes()
    with open("A/01.wav", "r+b") as one, open(os.open("A/01.wav", os.O_RDWR), "r+b") as nameless:
        pairs = [("A/01.wav", one), (one, one), (nameless, "A/01.wav"), (one, nameless)]
        for source, dest in pairs:
            with pytest.raises(TsmnetError, match="source itself"):
                stretched(source, dest, overwrite=True)
    assert Path("A/01.wav").read_bytes() == before


def test_our_subtitles_follow_a_rerun_and_edited_ones_are_left():
    for name in ("A/01.srt", "A/01.de.srt"):
        Path(name).write_text(CUE)
    stretched("A/01.wav", "out.wav", 2, sidecars=True)
    Path("out.de.srt").write_text(edited := CUE.replace("Hello", "Hallo"))
    for speed, time in ((0.5, "00:00:01,200"), (3, "00:00:00,200")):
        notes = stretched("A/01.wav", "out.wav", speed).notes
        assert time in Path("out.srt").read_text()
    assert Path("out.de.srt").read_text() == edited and "out.de.srt was left" in " ".join(notes)
    Path("A/01.srt").unlink()
    with pytest.raises(TsmnetError, match=r"out\.srt would fall out of step"):
        stretched("A/01.wav", "out.wav")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_each_output_is_on_the_disk_before_it_has_its_name():
    Path("A/01.srt").write_text(CUE)
    program = (
        "from tsmnet import stretch_file\n"
        "for kind in 'wav', 'mp3':\n"
        "    stretch_file('A/01.wav', f'{kind}.{kind}', 2, model='wsola', sidecars=True)"
    )
    strace = ["strace", "-fy", "-o", "trace", "-e", "trace=fsync,write,/^rename"]
    subprocess.run([*strace, sys.executable, "-c", program], check=True)
    calls = Path("trace").read_text()
    for output in ("wav.wav", "wav.srt", "mp3.mp3", "mp3.srt"):
        rename = [*re.finditer(rf'rename.*"(.+)", .*"(.*/)?{output}"', calls)][-1]
        before = re.findall(rf"(\w+)\(\d+<.*{re.escape(rename[1])}>", calls[: rename.start()])
        assert before[-2:] == ["write", "fsync"]


def test_a_disk_that_loses_the_output_leaves_the_old_one(monkeypatch):
    def failing(code):
        def fsync(_):
            raise OSError(code, os.strerror(code))

        monkeypatch.setattr(os, "fsync", fsync)

    failing(errno.EINVAL)  # a drive that has no such call
    old = stretched("A/01.wav", "out.wav").path.read_bytes()
    failing(errno.EIO)
    with pytest.raises(TsmnetError, match="Input/output error"):
        stretched("A/01.wav", "out.wav", 2)
    assert Path("out.wav").read_bytes() == old


def test_the_scratch_of_a_killed_run_goes_and_that_of_a_live_one_stays():
    holding = (
        "import pathlib; from tsmnet.utils.atomic import scratch_folder\n"
        "with scratch_folder(pathlib.Path('B')) as folder: print(folder, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", holding], text=True, **pipes) as other:
        folder = Path(other.stdout.readline().strip())
        stretched("A/01.wav", "B/out.wav")
        assert folder.is_dir()
        other.kill()
        other.wait()
    stretched("A/01.wav", "B/out.wav")
    assert sorted(os.listdir("B")) == ["01.wav", "out.wav"]


def test_a_raw_file_that_takes_part_of_each_write_gets_all():
    class Pipe(io.RawIOBase):
        taken = b""

        def writable(self):
            return True

        def write(self, data):
            self.taken += bytes(data[:4096])
            return min(len(data), 4096)

    stretched("A/01.wav", pipe := Pipe())
    assert pipe.taken == stretched("A/01.wav", "out.wav").path.read_bytes()
