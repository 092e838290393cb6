"""`--stems`: a folder's files, or a file's tracks, stay the parts of their mixture."""

from pathlib import Path

import numpy as np
import pytest

from tests.support.audio import decibels, ffmpeg, noise, read_audio, tone, write
from tests.support.loops import sample
from tsmnet import Stretcher, stretch_file
from tsmnet.audio.read.decode import AudioReader

RATE = 44100
PARTS = {"drums": "loop_amen_full", "bass": "bass_woodsy_c", "other": "guit_em9"}


@pytest.fixture
def stems(tmp_path, monkeypatch):
    """As MUSDB has them, with a mixture that reaches full scale."""
    monkeypatch.chdir(tmp_path)
    parts = {name: sample(real)[0][[0, -1], : 2 * RATE] for name, real in PARTS.items()}
    parts["mixture"] = sum(parts.values())
    parts = {name: part * 0.999 / np.abs(parts["mixture"]).max() for name, part in parts.items()}
    for name, part in parts.items():
        write(Path(f"in/song/{name}.wav"), part, RATE)
    return parts


def left_over(parts):
    *stems, mixture = parts
    return decibels(sum(stems) - mixture, mixture)


def written(folder="out/song"):
    return [read_audio(Path(folder, f"{name}.wav"))[0] for name in [*PARTS, "mixture"]]


@pytest.mark.parametrize(
    "words",
    [
        "--speed 0.7",
        "--speed 1.4 --pitch 2",
        "--duration 3 --loop",
        "--speed 0.8 --pace speech",
        "--speed 0.6:1 --start 0.5 --end 1.2 --repeat 2",
    ],
)
def test_stems_sum_to_their_mixture(tsmnet, stems, words):
    tsmnet("stretch", "in", "out", "--stems", *words.split())
    assert left_over(written()) < -60


def test_each_stem_keeps_its_own_sound_and_alone_they_would_not_sum(tsmnet, stems):
    tsmnet("stretch", "in", "out", "--stems", "--speed", 0.7)
    tsmnet("stretch", "in", "apart", "--speed", 0.7, "--no-gapless")
    assert left_over(written("apart/song")) > -10
    for part, output in zip(stems.values(), written(), strict=True):
        assert abs(decibels(output, part)) < 1.5
    assert left_over(Stretcher().batch(stems.values(), 0.7, RATE, linked=True)) < -60


def test_what_a_mixture_has_beyond_its_stems_stays_in_it(tsmnet, stems):
    hum = tone(2, RATE, 15000, channels=2, level=0.004)
    write(Path("in/song/mixture.wav"), 0.5 * stems["mixture"] + hum, RATE)
    tsmnet("stretch", "in", "out", "--stems", "--speed", 0.8)
    *parts, mixture = written()
    rest = (mixture - 0.5 * sum(parts))[0]
    assert 2 * np.abs(np.fft.rfft(rest)[37500]) / len(rest) == pytest.approx(0.004, rel=0.1)


def test_a_folder_is_redone_as_a_whole_and_others_are_left(tsmnet, stems):
    write(Path("in/other/a.wav"), tone(0.5))
    write(Path("in/other/b.flac"), noise(0.25, channels=2))
    write(Path("in/alone.wav"), tone(0.25))
    words = ["stretch", "in", "out", "--stems", "--speed", 0.5]
    tsmnet(*words)
    shapes = [read_audio(Path("out/other", name))[0].shape for name in ("a.wav", "b.flac")]
    assert shapes == [(1, 22050), (2, 11024)]
    before = Path("out/song/bass.wav").read_bytes()
    Path("out/song/bass.wav").unlink()
    assert "6 up to date" in tsmnet(*words).out
    assert Path("out/song/bass.wav").read_bytes() == before
    write(Path("in/song/other.wav"), stems["other"] / 2, RATE)
    assert "replaced 4 earlier outputs" in tsmnet(*words).out
    Path("in/song/other.wav").unlink()
    assert "replaced 3 earlier outputs" in tsmnet(*words).out


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "stems must have one sample rate"), (b"RIFF", "not audio in a format")],
)
def test_a_stem_that_does_not_fit_fails_its_folder(tsmnet, stems, content, cause):
    odd = write(Path("in/song/vocals.wav"), tone())
    odd.write_bytes(content or odd.read_bytes())
    assert cause in tsmnet("stretch", "in", "out", "--stems", "--speed", 2, status=1).err
    assert not [*Path("out").glob("song/*")]


def test_stems_share_one_tempo_or_one_file_of_beats(tsmnet, stems):
    Path("in/song/bass.wav").rename("in/song/bass 90bpm.wav")
    tsmnet("stretch", "in", "out", "--stems", "--bpm", 120)
    assert {read_audio(file)[0].shape[1] for file in Path("out/song").iterdir()} == {1.5 * RATE}
    Path("beats.txt").write_text("0\n0.45\n1.05\n1.5")
    Path("in/song/bass 90bpm.wav").rename("in/song/bass.wav")
    tsmnet("stretch", "in", "tight", "--stems", "--beats", "beats.txt")
    assert left_over(written("tight/song")) < -60


def test_the_tracks_of_one_file(tsmnet, stems):
    inputs = [word for name in stems for word in ("-i", f"in/song/{name}.wav")]
    tracks = [word for number in range(4) for word in ("-map", number)]
    Path("packed").mkdir()
    ffmpeg(*inputs, *tracks, "-c:a", "flac", "packed/a.mka")
    ffmpeg(*inputs, *tracks, "-c:a", "flac", "packed/b.mka")
    stretch_file("packed/a.mka", "one.mka", 0.8, stems=True)
    tsmnet("stretch", "packed", "out", "--stems", "--speed", 0.8)
    for file in ("one.mka", "out/b.mka"):
        parts = []
        for track in range(4):
            with AudioReader(Path(file), track=track) as reader:
                parts.append(np.concatenate([*reader.blocks()], 1))
        assert left_over(parts) < -60
