"""A rerun believes no size or time, and a summary counts what needs a look."""

import json
import os
import shlex
import shutil

import numpy as np
import pytest
import soundfile

from pipelines.storage import LocalPath
from tests.support.audio import strongest_pitch, tone, write
from tests.support.installs import not_on_windows
from tests.support.twins import swap, write_twins

FAST = ["--speed", 2, "--model", "wsola"]


@pytest.fixture
def words(tmp_path):
    write_twins(tmp_path / "in")
    return ["stretch", tmp_path / "in", tmp_path / "out", *FAST]


@pytest.fixture
def reads(monkeypatch):
    """The audio files that were read since it was last cleared."""
    names = []
    for method in (LocalPath.read, LocalPath.open):

        def counted(path, *arguments, real=method):
            names.extend([path.name] * path.name.endswith(".wav"))
            return real(path, *arguments)

        monkeypatch.setattr(LocalPath, method.__name__, counted)
    return names


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("speed", [2, 3])
@pytest.mark.parametrize("keeps_time", [False, pytest.param(True, marks=not_on_windows)])
def test_an_edit_of_the_same_size_is_named_and_kept(tsmnet, words, tmp_path, keeps_time, speed):
    tsmnet(*words)
    file = tmp_path / "out/a.wav"
    written, before = file.read_bytes(), file.stat()
    file.write_bytes(flip_a_bit(written))
    if keeps_time:
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    for _ in range(2):
        told = tsmnet(*words[:3], "--speed", speed, *FAST[2:], status=1).err
        assert "a.wav exists and is not as tsmnet wrote it" in told
    assert file.read_bytes() == flip_a_bit(written)
    tsmnet(*words, "--overwrite")
    assert file.read_bytes() == written


def test_an_edit_of_the_same_size_is_named_on_any_storage(tsmnet, words, anywhere):
    words[2] = anywhere
    tsmnet(*words)
    (anywhere / "a.wav").write(flip_a_bit((anywhere / "a.wav").read()))
    result = tsmnet(*words, status=1)
    assert "a.wav exists and is not" in result.err and "1 up to date" in result.out


def test_copies_are_read_once_and_untouched_files_never(tsmnet, words, tmp_path, reads):
    tsmnet(*words)

    def with_its_times(source, target):  # Wine lacks the call that `shutil.copy2` makes
        shutil.copystat(source, shutil.copyfile(source, target))

    for folder, copy in (("in", with_its_times), ("out", shutil.copyfile)):
        (tmp_path / folder).rename(tmp_path / f"old-{folder}")
        shutil.copytree(tmp_path / f"old-{folder}", tmp_path / folder, copy_function=copy)
    for is_read in (True, False):
        reads.clear()
        assert "2 up to date" in tsmnet(*words).out
        assert bool(reads) == is_read
    assert "replaced 2 earlier outputs" in tsmnet(*words, "--pitch", 1).out


@pytest.mark.parametrize("options", [[], ["--gapless"]])
def test_sources_that_swap_names_are_redone(tsmnet, words, tmp_path, options):
    tsmnet(*words, *options)
    swap(tmp_path / "in/a.wav", tmp_path / "in/b.wav")
    assert "2 for a changed source" in tsmnet(*words, *options).err
    audio, rate = soundfile.read(tmp_path / "out/a.wav")
    assert strongest_pitch(audio, rate) == pytest.approx(900, abs=5)
    assert "2 up to date" in tsmnet(*words, *options).out


def test_so_are_stems_that_are_silent_wherever_a_digest_samples_them(tsmnet, tmp_path):
    for name, start in (("a", 30_000), ("b", 90_000)):
        stem = np.zeros((1, 300_000), np.float32)
        stem[:, start:][:, :4410] = tone(0.2)
        os.utime(write(tmp_path / f"in/{name}.wav", stem), (1e9, 1e9))
    words = ["stretch", tmp_path / "in", tmp_path / "out", *FAST]
    tsmnet(*words)
    other = (tmp_path / "out/b.wav").read_bytes()
    swap(tmp_path / "in/a.wav", tmp_path / "in/b.wav")
    tsmnet(*words)
    assert (tmp_path / "out/a.wav").read_bytes() == other


def test_damage_limiting_and_silence_are_counted_and_listed(tsmnet, tmp_path):
    source, out = tmp_path / "in", tmp_path / "it's out"
    write(source / "fine.wav", tone())
    write(source / "quiet.wav", 0 * tone())
    write(source / "loud.wav", tone(level=1.5), subtype="FLOAT")
    (source / "cut.wav").write_bytes((source / "fine.wav").read_bytes()[:30_000])
    (source / "empty.wav").touch()
    for _ in range(2):  # the second does nothing new, and still says so
        summary = tsmnet("stretch", source, out, *FAST, "--format", "flac", status=1).out
        assert summary.count("1 output ") == 3
    status, facts = tsmnet("status", out).out, json.loads(tsmnet("status", out, "--json").out)
    expected = {"damaged": "cut", "limited": "loud", "silent": "quiet", "failed": "empty"}
    for kind, name in expected.items():
        (command,) = (line for line in status.splitlines() if line.endswith(f"--list {kind}"))
        words = shlex.split(command.partition(": tsmnet ")[2])
        assert facts[kind] == 1 and (kind == "failed" or f"--list {kind}" in summary)
        (line,) = tsmnet(*words).out.splitlines()
        assert line.split("\t")[:2] == [f"{name}.flac", (source / f"{name}.wav").as_posix()]
        assert json.loads(tsmnet(*words, "--json").out)["output"] == f"{name}.flac"
