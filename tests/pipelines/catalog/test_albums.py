"""--gapless, and what a rerun with other options leaves behind."""

import itertools
from pathlib import Path

import mutagen
import numpy as np
import pytest

from pipelines.data.demo import tune
from tests.support.audio import decibels, ffmpeg, noise, read_audio, write

RATE = 22050
WHOLE = 0.5 * tune(np.random.default_rng(3), drums=False, voice=False)[None, : 4 * RATE]
CUTS = [0, 20_001, 41_234, 41_900, 66_000, 4 * RATE]
NAMES = ["Overture", "Aria", "Chord", "March", "Finale"]  # in the order of their tags


@pytest.fixture(autouse=True)
def album(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pipelines.catalog.listing.albums.HEARD_AHEAD_BYTES", 10_000)
    for at, (start, stop) in enumerate(itertools.pairwise(CUTS)):
        file = mutagen.File(
            write(Path(f"in/{NAMES[at]}.flac"), WHOLE[:, start:stop], RATE, "PCM_24")
        )
        file["tracknumber"] = f"{at + 8}/12"
        file.save()


def played(format="flac", names=NAMES):
    return np.hstack([read_audio(Path(f"out/{name}.{format}"))[0] for name in names])


def as_one_file(tsmnet, *words, names=NAMES, format="flac"):
    audio = np.hstack([read_audio(Path(f"in/{name}.flac"))[0] for name in names])
    source = write(Path("whole.flac"), audio, RATE, "PCM_24")
    tsmnet("stretch", source, f"one.{format}", *words)
    return read_audio(Path(f"one.{format}"))[0]


@pytest.mark.parametrize("words", [["--speed", 0.8], ["--speed", 1.3, "--pitch", -2]])
def test_the_tracks_end_to_end_are_the_album_stretched_as_one(tsmnet, words):
    assert "--gapless" not in tsmnet("stretch", "in", "out", *words, "--gapless").err
    np.testing.assert_allclose(played(), as_one_file(tsmnet, *words), atol=2**-22)
    assert played(names=NAMES[:1]).shape[1] == round(CUTS[1] / words[1])


@pytest.mark.parametrize("format", ["mp3", "m4a", "opus"])
def test_lossy_tracks_say_where_they_begin_and_end(tsmnet, format):
    tsmnet("stretch", "in", "out", "--speed", 0.8, "--gapless", "--format", format)
    whole = as_one_file(tsmnet, "--speed", 0.8, format=format)
    assert played(format).shape == whole.shape and decibels(played(format) - whole, whole) < -15
    if format == "m4a":
        (tag,) = mutagen.File("out/Overture.m4a")["----:com.apple.iTunes:iTunSMPB"]
        _, delay, padding, samples, *_ = (int(word, 16) for word in tag.split())
        assert (delay, samples, (delay + samples + padding) % 1024) == (1024, 25001, 0)


def test_a_changed_track_redoes_itself_the_one_before_and_those_after(tsmnet):
    words = ["stretch", "in", "out", "--speed", 0.8, "--gapless"]
    tsmnet(*words)
    assert "5 up to date" in tsmnet(*words).out
    changed = mutagen.File(write(Path("in/Finale.flac"), noise(1), RATE, "PCM_24"))
    changed["tracknumber"] = "12"
    changed.save()
    assert "3 up to date" in tsmnet(*words).out
    np.testing.assert_allclose(played(), as_one_file(tsmnet, "--speed", 0.8), atol=2**-22)


def test_a_failed_track_leaves_its_neighbours_whole(tsmnet):
    Path("in/Chord.flac").write_bytes(b"fLaC and no more")
    assert "Chord.flac" in tsmnet("stretch", "in", "out", "--speed", 0.8, "--gapless", status=1).err
    lengths = [played(names=[name]).shape[1] for name in NAMES if name != "Chord"]
    np.testing.assert_allclose(lengths, np.delete(np.diff(CUTS), 2) / 0.8, atol=1)


def test_without_the_flag_tracks_that_run_on_are_noticed_and_excerpts_are_not(tsmnet):
    for number, start in enumerate([0, 20_000, 40_000]):
        write(Path(f"live/{number + 9}.wav"), WHOLE[:, start:][:, :20_000])
        write(Path(f"clips/{number}.wav"), WHOLE[:, 3000 + start :][:, :9_000])
    assert "at 2 joins" in tsmnet("stretch", "live", "a", "--speed", 0.8).err
    assert "--gapless" not in tsmnet("stretch", "clips", "b", "--speed", 0.8).err


@pytest.mark.parametrize("words", [["in/Aria.flac", "a.flac"], ["in", "out", "--loop"]])
def test_what_cannot_be_joined_is_refused(tsmnet, words):
    assert "--gapless takes" in tsmnet("stretch", *words, "--speed", 2, "--gapless", status=2).err


def test_a_rerun_with_other_options_says_why_and_names_or_spares_what_stays(tsmnet):
    Path("films").mkdir()
    for name in ("film.mkv", "talk.mp4", "song.flac"):
        picture = ["-f", "lavfi", "-i", "color=s=32x32:d=1"] * (name != "song.flac")
        ffmpeg("-i", "in/Aria.flac", *picture, f"films/{name}")
    Path("films/song.lrc").write_text("[00:00.50]La\n")
    tsmnet("stretch", "films", "out", "--speed", 0.8, "--video", "--sidecars")
    video = Path("out/talk.mp4").read_bytes()
    told = tsmnet("stretch", "films", "out", "--speed", 1.5, status=1).err
    for words in (
        "1 for another speed",
        "out/film.mkv\n",
        "out/song.lrc\n",
        "talk.mp4 has a picture",
    ):
        assert words in told
    assert Path("out/talk.mp4").read_bytes() == video
    told = tsmnet("stretch", "films", "out", "--speed", 1.5, "--overwrite", "--bitrate", "48k").err
    assert "2 for other options" in told and Path("out/talk.mp4").read_bytes() != video
