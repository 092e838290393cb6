"""Tracks that run into each other, and what a rerun with other options leaves behind."""

import itertools
import shutil
from pathlib import Path

import mutagen
import numpy as np
import pytest

from pipelines.catalog.joins import Neighbourhood, find_joins
from pipelines.data.demo import tune
from tests.support.audio import decibels, ffmpeg, noise, read_audio, write
from tests.support.loops import FOLDER, sample

RATE = 22050
WHOLE = 0.5 * tune(np.random.default_rng(3), drums=False, voice=False)[None, : 4 * RATE]
CUTS = [0, 20_001, 41_234, 41_900, 66_000, 4 * RATE]
NAMES = ["Overture", "Aria", "Chord", "March", "Finale"]  # in the order of their tags


@pytest.fixture(autouse=True)
def album(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pipelines.catalog.listing.albums.LOOK_AHEAD_BYTES", 10_000)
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


def test_by_default_tracks_that_run_on_are_joined_and_stay_so(tsmnet):
    words = ["stretch", "in", "out", "--speed", 0.8]
    Path("in/Chord.flac").unlink()  # it is too short to tell; the album now has a cut there
    assert "at 2 joins" in tsmnet(*words).err
    for names in (NAMES[:2], NAMES[3:]):
        Path("one.flac").unlink(missing_ok=True)
        whole = as_one_file(tsmnet, "--speed", 0.8, names=names)
        np.testing.assert_allclose(played(names=names), whole, atol=2**-22)
    assert "4 up to date" in tsmnet(*words).out
    write(Path("in/Aria.flac"), noise(1), RATE, "PCM_24")
    assert "2 up to date" in tsmnet(*words).out and "4 up to date" in tsmnet(*words).out
    assert "2 up to date" in tsmnet(*words, "--no-gapless").out


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("mp3", ["--speed", 1.3]),
        ("mka", ["--speed", "0.7:1"]),
        ("wav", ["--speed", 1.2, "--pace", "speech"]),
    ],
)
def test_a_join_has_no_step_in_any_container_or_along_any_map(tsmnet, kind, words):
    time = np.arange(3 * RATE) / RATE
    chord = sum(0.2 * np.sin(2 * np.pi * hertz * time) for hertz in (110.3, 164.9, 277.7))
    Path("live").mkdir()
    for number, track in enumerate(np.array_split(chord, 3), 9):
        codec = ["-b:a", "128k"] if kind == "mp3" else ["-c:a", "pcm_s16le"]
        ffmpeg("-i", write(Path("track.wav"), track[None]), *codec, f"live/{number}.{kind}")
    tsmnet("stretch", "live", "out", *words)
    # Of pairs of samples: an MP3 rings at its own cut-off wherever it begins.
    steps = np.abs(np.diff(np.convolve(played(kind, [9, 10, 11])[0], [0.5, 0.5])[2000:-2000]))
    assert steps.max() < 2 * np.abs(np.diff(chord)).max()


def test_loops_and_excerpts_stay_apart_and_a_cut_recording_joins():
    def joins(folder, pattern="*"):
        return find_joins(Neighbourhood(tuple(map(str, Path(folder).glob(pattern))))).pairs

    recording, rate = sample("ambi_choir")
    for number in range(3):
        write(Path(f"cut/{number}.wav"), recording[:, 15_000 * number :][:, :15_000], rate)
        write(Path(f"clips/{number}.wav"), recording[:, 15_000 * number :][:, :11_000], rate)
        shutil.copy(FOLDER / "loop_drone_g_97.flac", f"clips/{number}.flac")
    assert len(joins("cut")) == 2
    assert not (joins(FOLDER, "loop_*") or joins("clips", "*.wav") or joins("clips", "*.flac"))


@pytest.mark.parametrize("words", [["in/Aria.flac", "a.flac"], ["in", "out", "--loop"]])
def test_what_cannot_be_joined_is_refused(tsmnet, words):
    assert "--gapless takes" in tsmnet("stretch", *words, "--speed", 2, "--gapless", status=2).err


def test_a_rerun_with_other_options_says_why_and_names_or_spares_what_stays(tsmnet):
    Path("films").mkdir()
    for name in ("film.mkv", "talk.mp4", "song.flac"):
        picture = ["-f", "lavfi", "-i", "color=s=32x32:d=1"] * (name != "song.flac")
        ffmpeg("-i", "in/Aria.flac", *picture, f"films/{name}")
    Path("films/song.lrc").write_text("[00:00.50]La\n")
    tsmnet("stretch", "films", "out", "--speed", 0.8, "--sidecars")
    tsmnet("stretch", "films", "out", "--speed", 0.5)
    assert Path("out/song.lrc").read_text() == "[00:01.00]La\n"
    video = Path("out/talk.mp4").read_bytes()
    Path("out/song.lrc").write_text("[00:01.00]Lala\n")
    told = tsmnet("stretch", "films", "out", "--speed", 1.5, "--format", "m4a", status=1).err
    for words in ("out/film.mkv\n", "out/song.lrc\n", "talk.mp4 has a picture; leave out --format"):
        assert words in told
    assert Path("out/talk.mp4").read_bytes() == video and "Lala" in Path("out/song.lrc").read_text()
    told = tsmnet("stretch", "films", "out", "--speed", 0.5, "--overwrite", "--no-video").err
    assert "2 for other options" in told and Path("out/talk.mp4").read_bytes() != video
