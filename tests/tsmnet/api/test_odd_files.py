"""Ordinary files that are easy to get wrong in silence."""

import itertools
import random
import struct

import av
import numpy as np
import pytest
from mutagen import id3

from tests.support import flacs
from tests.support.audio import ffmpeg, noise, read_audio, strongest_pitch, tone, write
from tsmnet import TsmnetError, stretch_file
from tsmnet.audio.read.decode import AudioReader

TITLES = ["A rather long first title", "Two", "The third, which is the longest one", "IV", "Fifth"]


@pytest.fixture(autouse=True)
def sound(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write(tmp_path / "sound.wav", tone(5, 16000, channels=2), 16000)


def slowed(source, dest, **options):
    return stretch_file(source, dest, 0.8, model="wsola", **options)


def book(name, *words):
    with open("chapters.txt", "w") as file:
        file.write(";FFMETADATA1\n")
        for at, title in enumerate(TITLES):
            file.write(f"[CHAPTER]\nTIMEBASE=1/1\nSTART={at}\nEND={at + 1}\ntitle={title}\n")
    return ffmpeg("-i", "sound.wav", "-i", "chapters.txt", "-map_chapters", 1, *words, name)


@pytest.mark.parametrize("dest", ["out.mp3", "out.m4b", "out.opus", "out.aiff"])
@pytest.mark.parametrize("is_retagged", [False, True])
def test_chapters_are_stored_in_order(dest, is_retagged):
    source = book("book.mp3")
    if is_retagged:
        id3.ID3(source).save()  # which stores them by size
    path = slowed(source, dest).path
    with AudioReader(path) as reader:
        found = [(c["metadata"]["title"], c["start"] * c["time_base"]) for c in reader.chapters]
    assert found == [(title, 1.25 * at) for at, title in enumerate(TITLES)]
    places = [path.read_bytes().rindex(title.encode()) for title in TITLES[::2]]
    assert places == sorted(places)


def test_an_audiobook_keeps_its_brand_its_language_and_its_fast_start():
    source = book("book.m4b", "-metadata:s:a", "language=deu", "-brand", "M4B ", "-f", "ipod")
    content = (path := slowed(source, "out.m4b").path).read_bytes()
    assert content[8:12] == b"M4B " and content.index(b"moov") < content.index(b"mdat")
    with AudioReader(path) as reader:
        assert reader.language == "deu"


def test_a_flac_that_counts_samples_without_saying_so_has_no_gaps(tmp_path):
    audio, edges = tone(1, 8000)[0], np.cumsum([0, *[192, 576] * 10]).tolist()
    frames = [flacs.frame(a, audio[a:b], 8000) for a, b in itertools.pairwise(edges)]
    (tmp_path / "old.flac").write_bytes(flacs.flac(frames, (192, 576), 8000))
    result = slowed("old.flac", "out.wav")
    assert (result.seconds, result.notes) == (1.2, ())


def test_a_flac_that_changes_its_rate_has_no_gaps(tmp_path):
    rates = [16000] * 10 + [8000] * 5
    frames = [flacs.frame(n, tone(1, rate)[0, :800], rate) for n, rate in enumerate(rates)]
    (tmp_path / "two.flac").write_bytes(flacs.flac(frames, (800, 800), 16000))
    assert slowed("two.flac", "out.wav").seconds == pytest.approx(1.25, abs=0.001)


@pytest.mark.parametrize("dest", ["out.mp3", "out.aiff", "out.wav", "out.flac", "out.m4a"])
def test_a_wavs_info_goes_along(dest):
    tags = {"title": "Étude", "artist": "Trio", "album": "B", "track": "3", "date": "2020-05-06"}
    words = [word for key, text in tags.items() for word in ("-metadata", f"{key}={text}")]
    result = slowed(ffmpeg("-i", "sound.wav", *words, "info.wav"), dest)
    with AudioReader(result.path) as reader:
        assert tags.items() <= reader.metadata.items() and not result.notes


def test_a_vinyl_track_and_a_local_date_keep_their_text():
    words = ["-metadata", "track=A1", "-metadata", "date=03/10/1995"]
    source = ffmpeg("-i", "sound.wav", *words, "vinyl.flac")
    with AudioReader(slowed(source, "out.mp3").path) as reader:
        assert (reader.metadata["track"], reader.metadata["date"]) == ("A1", "03/10/1995")


def film(name, *audio):
    picture = ["-f", "lavfi", "-i", "color=s=32x32:r=30:d=4,geq=lum='16+N':cb=128:cr=128"]
    return ffmpeg(*picture, *audio, "-t", 4, "-c:v", "libx264", "-qp", 1, name)


def test_an_mkv_states_its_new_frame_rate():
    slowed(film("clip.mp4", "-i", "sound.wav"), "out.mkv", video=True)
    with av.open("out.mkv") as container:
        assert container.streams.video[0].average_rate == 24


@pytest.mark.parametrize("dest", ["out.mp4", "out.webm"])
def test_fps_gives_a_constant_rate_and_the_right_frame_at_each_moment(dest):
    source = film("clip.mp4", "-i", "sound.wav")
    result = stretch_file(source, dest, "1:3", model="wsola", video=True, fps=25)
    assert any("encoded again" in note for note in result.notes)
    with av.open(dest) as container:
        frames = [
            (frame.time, frame.to_ndarray()[0, 0] - 16.0) for frame in container.decode(video=0)
        ]
    times, numbers = np.array(frames).T
    np.testing.assert_allclose(times - times[0], np.arange(50) / 25, atol=0.001)
    middles = times - times[0] + 0.02
    np.testing.assert_allclose(numbers, 30 * (middles + middles**2 / 2), atol=3)


def test_a_broadcast_that_turns_to_surround_is_mixed_down_by_sides(tmp_path):
    for name, channels in (("two", 2), ("six", 6)):
        write(tmp_path / f"{name}.wav", tone(2, 48000, 400, channels, 0.2), 48000)
        ffmpeg("-i", f"{name}.wav", f"{name}.ac3")
    source = film("tv.ts", "-i", "concat:two.ac3|six.ac3", "-c:a", "copy")
    result = slowed(source, "out.mkv", video=True)
    audio, rate = read_audio(result.path)
    assert [round(strongest_pitch(side[3 * rate : 4 * rate], rate)) for side in audio] == [400, 500]
    assert any("mixed to stereo" in note for note in result.notes)


def test_film_order_is_put_right(tmp_path):
    left_centre_right_surrounds_bass = tone(1, 8000, 400, 6)[[0, 2, 1, 4, 5, 3]]
    chunks = {
        b"desc": struct.pack(">d4s5I", 8000, b"lpcm", 1, 24, 1, 6, 32),
        b"chan": struct.pack(">2H8x", 123, 6),
        b"data": bytes(4) + left_centre_right_surrounds_bass.T.astype(">f4").tobytes(),
    }
    parts = (name + len(body).to_bytes(8) + body for name, body in chunks.items())
    (tmp_path / "film.caf").write_bytes(b"caff\0\1\0\0" + b"".join(parts))
    result = slowed("film.caf", "out.wav")
    pitches = [round(strongest_pitch(row, 8000), -1) for row in read_audio(result.path)[0]]
    assert pitches == [400, 500, 600, 700, 800, 900] and not result.notes


def test_64_bit_pcm_is_read():
    result = slowed(ffmpeg("-i", "sound.wav", "-c:a", "pcm_s64le", "wide.wav"), "out.wav")
    assert np.abs(read_audio(result.path)[0]).max() == pytest.approx(0.4, abs=0.01)


def test_a_broken_wma_prints_no_traceback(tmp_path, capfd):
    write(tmp_path / "short.wav", noise(0.3))
    whole = (tmp_path / ffmpeg("-i", "short.wav", "whole.wma")).read_bytes()
    refused = 0
    for seed in range(80):
        draw, broken = random.Random(seed), bytearray(whole)
        for _ in range(6):
            broken[draw.randrange(600)] = 255
        (tmp_path / "broken.wma").write_bytes(broken)
        try:
            stretch_file("broken.wma", "out.flac", 1)
        except TsmnetError:
            refused += 1
    assert refused and "Traceback" not in capfd.readouterr().err


def test_a_cue_before_zero_starts_at_zero_and_a_bad_sidecar_fails_alone(tmp_path):
    (tmp_path / "sound.srt").write_text("1\n-00:00:00,500 --> 00:00:02,000\nHello\n")
    (tmp_path / "sound.de.srt").write_text("1\n00:00:01,000 --> soon\nHallo\n")
    result = slowed("sound.wav", "out.wav", sidecars=True)
    assert (tmp_path / "out.srt").read_text() == "1\n00:00:00,000 --> 00:00:02,500\nHello\n"
    assert any("sound.de.srt, line 2" in note for note in result.notes) and result.path.exists()


def test_a_video_is_not_replaced_by_its_sound_unasked():
    source = film("talk.mp4", "-i", "sound.wav")
    slowed(source, "out/")
    with pytest.raises(TsmnetError, match="has a picture; leave out video=False"):
        slowed(source, "out/", video=False)
    with av.open(slowed(source, "out/", video=False, overwrite=True).path) as container:
        assert not container.streams.video


@pytest.mark.parametrize("rate", [22050, 44100])
def test_an_mp3_just_over_a_whole_number_of_frames_has_its_exact_length(tmp_path, rate):
    for samples in (4608, 4609, 4654, 4655):
        source = write(tmp_path / "short.wav", noise()[:, :samples], rate)
        assert read_audio(stretch_file(source, f"{samples}.mp3", 1).path)[0].shape[1] == samples
