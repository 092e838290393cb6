"""The encoder keeps the source's treble, and does not waste room."""

import base64
import os

import av
import numpy as np
import pytest
from mutagen.flac import Picture
from mutagen.oggopus import OggOpus
from scipy.signal import welch

from tests.support.audio import ffmpeg, mp3, noise, read_audio, tone, write
from tsmnet import TsmnetError, stretch_file

RATE, SECONDS = 44100, 2
MUSIC = tone(SECONDS, RATE, channels=2, level=0.2) + noise(SECONDS, RATE, 2, level=0.04)
SOURCES = {
    "a.wav": [],
    "a.flac": [],
    "a.aiff": [],
    "a.mp3": ["-b:a", "128k"],
    "a.m4a": ["-b:a", "96k"],
    "a.ogg": ["-q:a", 3],
    "a.opus": ["-b:a", "32k"],
    "a.webm": ["-c:a", "libopus", "-b:a", "48k"],
    "a.wma": ["-b:a", "128k"],
    "a.ac3": ["-b:a", "192k"],
}
# In hertz: how far each codec goes at our rate for a lossless source.
REACH = {"mp3": 19500, "m4a": 18500, "ogg": 20000, "opus": 19500}
REACH |= dict.fromkeys(["wav", "flac", "aiff"], 21000)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    write(folder / "music.wav", MUSIC, RATE)
    for name, words in SOURCES.items():
        ffmpeg("-i", folder / "music.wav", *words, folder / name)
    return folder


def bandwidth(path):
    audio, rate = read_audio(path)
    hertz, power = welch(audio[0], rate, nperseg=256)
    return hertz[power > 0.05 * np.median(power[10:20])].max()


def slowed(source, dest, **options):
    return stretch_file(source, dest, 0.8, model="wsola", overwrite=True, **options)


@pytest.mark.parametrize("format", REACH)
@pytest.mark.slow
def test_every_pair_of_formats_keeps_the_bandwidth_in_a_fair_size(folder, tmp_path, format):
    from_lossless = slowed(folder / "music.wav", tmp_path / f"plain.{format}").path.stat().st_size
    for name in SOURCES:
        source, output = folder / name, slowed(folder / name, tmp_path / f"out.{format}").path
        assert bandwidth(output) > 0.95 * min(bandwidth(source), REACH[format]), name
        fair = source.stat().st_size / 0.8 if name.endswith(format) else from_lossless
        assert output.stat().st_size < 1.5 * fair, name


def test_an_mp3_that_starts_in_silence_is_judged_by_all_of_it(tmp_path):
    late = np.hstack([np.zeros_like(MUSIC), MUSIC, MUSIC])
    (source := tmp_path / "late.mp3").write_bytes(mp3(late, header=False))
    output = slowed(source, tmp_path / "out.mp3").path
    assert bandwidth(output) > 0.95 * bandwidth(source)
    assert 0.8 < 0.8 * output.stat().st_size / source.stat().st_size < 1.4


def test_neither_a_cover_nor_a_second_link_counts_toward_the_rate(folder, tmp_path):
    plain = slowed(folder / "a.opus", tmp_path / "plain.opus").path.stat().st_size
    other = ffmpeg("-i", folder / "music.wav", *SOURCES["a.opus"], tmp_path / "b.opus")
    (tmp_path / "chained.opus").write_bytes((folder / "a.opus").read_bytes() + other.read_bytes())
    chained = slowed(tmp_path / "chained.opus", tmp_path / "out.opus").path.stat().st_size
    assert chained < 1.2 * 2 * plain
    cover, tags = Picture(), OggOpus(other)
    cover.mime, cover.data = "image/jpeg", b"\xff\xd8\xff\xe0" + os.urandom(60_000)
    tags["metadata_block_picture"] = text = base64.b64encode(cover.write()).decode()
    tags.save()
    assert slowed(other, tmp_path / "out.opus").path.stat().st_size - len(text) < 1.2 * plain


def test_a_much_higher_rate_is_noted(folder, tmp_path):
    assert "kb/s became" in " ".join(slowed(folder / "a.webm", tmp_path / "a.m4a").notes)
    assert not slowed(folder / "a.mp3", tmp_path / "a.mp3").notes


@pytest.mark.parametrize("format", ["mp3", "m4a", "opus"])
def test_a_rate_that_is_asked_for_is_used(folder, tmp_path, format):
    for given in ("64k", 64, 64000):
        result = slowed(folder / "a.flac", tmp_path / f"a.{format}", bitrate=given)
        assert 8 * result.path.stat().st_size / result.seconds == pytest.approx(64000, rel=0.2)


@pytest.mark.parametrize(
    ("format", "rate", "asked"),
    [
        ("mp3", 44100, 16),
        ("mp3", 22050, 320),
        ("ogg", 44100, 16),
        ("m4a", 8000, 320),
        ("mp3", 8000, 99),
    ],
)
def test_a_rate_that_is_not_met_is_given_as_it_came_out(folder, tmp_path, format, rate, asked):
    source = ffmpeg("-i", folder / "music.wav", "-ar", rate, tmp_path / "a.wav")
    result = slowed(source, tmp_path / f"a.{format}", bitrate=asked)
    with av.open(result.path) as container:
        size = sum(packet.size for packet in container.demux())
    (told,) = [int(note.split()[-1]) for note in result.notes if "written with" in note]
    assert told == pytest.approx(8 * size / result.seconds / 1000, rel=0.08)


def test_a_rate_that_cannot_be_used_is_named(folder, tmp_path):
    assert "lossless" in slowed(folder / "a.mp3", tmp_path / "a.flac", bitrate="64k").notes[0]
    assert "written with 320" in slowed(folder / "a.mp3", tmp_path / "a.mp3", bitrate=999).notes[0]
    with pytest.raises(TsmnetError, match="such as 64k"):
        slowed(folder / "a.mp3", tmp_path / "b.mp3", bitrate="high")
