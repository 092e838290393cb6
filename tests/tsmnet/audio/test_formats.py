import struct

import numpy as np
import pytest
import soundfile
from mediafile import Image, MediaFile
from mutagen import id3
from mutagen.ogg import OggPage

from tests.support.audio import (
    encoded,
    ffmpeg,
    mp3,
    noise,
    read_audio,
    strongest_pitch,
    tone,
    write,
)
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.write import encode

SLOW = ("--speed", 0.8, "--model", "wsola")
CHAPTERS = ";FFMETADATA1\n" + "".join(
    f"[CHAPTER]\nTIMEBASE=1/1000\nSTART={start}\nEND={start + 1000}\ntitle=Part é{start}\n"
    for start in (0, 1000)
)


def info(path):
    with AudioReader(path) as reader:
        return reader.info


@pytest.fixture
def master(tmp_path):
    return write(
        tmp_path / "master.wav",
        tone(2, 48000, channels=2) + noise(2, 48000, 2, level=0.02),
        48000,
        "PCM_24",
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *[
            ("a.wav", f"-c:a pcm_{kind}")
            for kind in ("u8", "s16le", "s24le", "s32le", "f32le", "mulaw")
        ],
        ("rf64.wav", "-rf64 always"),
        ("a.flac", "-sample_fmt s16"),
        ("24.flac", "-sample_fmt s32"),
        ("a.aiff", "-c:a pcm_s24be"),
        ("a.mp3", "-b:a 192k"),
        ("a.m4a", "-b:a 128k"),
        ("a.m4b", "-b:a 64k"),
        ("lossless.m4a", "-c:a alac"),
        ("a.ogg", "-q:a 5"),
        ("a.opus", "-b:a 96k"),
    ],
)
def test_a_format_is_kept_with_its_depth_rate_and_exact_length(
    tsmnet, master, tmp_path, name, options
):
    source = ffmpeg("-i", master, *options.split(), tmp_path / name)
    audio, _ = read_audio(source)
    assert audio.shape == (2, 96_000)
    assert np.abs(audio - read_audio(master)[0]).mean() < 0.04  # so no codec delay is left
    tsmnet("stretch", source, f"{tmp_path}/out/", *SLOW)
    (output, rate), before, after = (
        read_audio(tmp_path / "out" / name),
        info(source),
        info(tmp_path / "out" / name),
    )
    assert (output.shape, rate) == ((2, 120_000), 48000)
    assert (after.container, after.codec, after.bits) == (
        before.container,
        before.codec,
        before.bits,
    )
    assert [strongest_pitch(channel, rate) for channel in output] == pytest.approx(
        [440, 550], abs=3
    )
    if before.bit_rate:
        assert after.bit_rate == pytest.approx(before.bit_rate, rel=0.35)


@pytest.mark.parametrize("size", [0, 1000, 0xFFFFFFFF])
def test_a_wav_with_wrong_sizes_is_read_whole(tmp_path, size):
    content = bytearray(encoded(tone()))
    content[4:8] = content[40:44] = struct.pack("<I", size)
    (tmp_path / "a.wav").write_bytes(content)
    assert read_audio(tmp_path / "a.wav")[0].shape == (1, 22050)


def test_content_counts_and_not_the_name(tsmnet, tmp_path):
    (tmp_path / "really-mp3.wav").write_bytes(
        mp3(np.c_[noise(0.3, 44100), tone(2.7, 44100)], header=False)
    )
    tsmnet("stretch", tmp_path / "really-mp3.wav", tmp_path / "no suffix", *SLOW)
    assert info(tmp_path / "no suffix").codec == "mp3"
    assert info(tmp_path / "no suffix").seconds == pytest.approx(3.75, abs=0.1)


def test_an_ogg_whose_headers_come_twice_is_read(tmp_path):
    with write(tmp_path / "a.ogg", tone()).open("r+b") as file:
        first, headers = OggPage(file), OggPage(file)
        rest = file.read()
        headers.packets += [*first.packets, *headers.packets]
        file.seek(headers.offset)
        file.write(headers.write() + rest)
    assert read_audio(tmp_path / "a.ogg")[0].shape == (1, 22050)


@pytest.mark.parametrize("name", ["film.mp4", "film.mkv"])
def test_a_video_gives_its_audio(tsmnet, master, tmp_path, name):
    picture = ["-f", "lavfi", "-i", "color=s=32x32:d=2", "-c:v", "mpeg4"]
    film = ffmpeg("-i", master, *picture, "-c:a", "aac", tmp_path / name)
    tsmnet("stretch", film, tmp_path / "out.flac", *SLOW)
    assert info(tmp_path / "out.flac").seconds == pytest.approx(2.5, abs=0.06)


def test_a_playlist_is_not_followed(tsmnet, master, tmp_path):
    (tmp_path / "list.mp3").write_text(f"ffconcat version 1.0\nfile {master.name}\n")
    assert (
        "list.mp3: not audio"
        in tsmnet("stretch", tmp_path / "list.mp3", tmp_path / "o.wav", *SLOW, status=1).err
    )


@pytest.mark.parametrize("suffix", ["mp3", "flac", "wav"])
def test_a_cut_off_file_gives_what_is_there_and_says_so(tsmnet, master, tmp_path, suffix):
    source = ffmpeg("-i", master, tmp_path / f"cut.{suffix}")
    source.write_bytes(source.read_bytes()[: source.stat().st_size // 2])
    assert "cut off after" in tsmnet("stretch", source, tmp_path / "out.wav", *SLOW).err
    assert info(tmp_path / "out.wav").seconds == pytest.approx(1.2, abs=0.15)


@pytest.mark.parametrize(
    ("rate", "channels", "name", "said", "shape"),
    [
        (96000, 1, "o.mp3", "resampled to 48,000 Hz", (48000, 1)),
        (44100, 1, "o.opus", "resampled to 48,000 Hz", (48000, 1)),
        (48000, 6, "o.mp3", "mixed down to stereo", (48000, 2)),
        (8000, 1, "o.flac", "cannot hold 32 bits", (8000, 1)),
    ],
)
def test_what_a_format_cannot_hold_is_converted_and_said(
    tsmnet, tmp_path, rate, channels, name, said, shape
):
    source = write(tmp_path / "in.wav", tone(1, rate, channels=channels), rate, "FLOAT")
    assert said in tsmnet("stretch", source, tmp_path / name, *SLOW).err
    audio, new_rate = read_audio(tmp_path / name)
    assert (new_rate, *audio.shape) == (*shape, 1.25 * shape[0])


@pytest.mark.parametrize("format", ["wav", "flac", "ogg", "opus", "m4a"])
@pytest.mark.parametrize("channels", [6, 8])
def test_surround_channels_keep_their_order(tsmnet, tmp_path, format, channels):
    source = write(tmp_path / "in.flac", tone(1, 48000, 40, channels), 48000)
    tsmnet(
        "stretch", source, tmp_path / "out", "--format", format, "--speed", 1, "--model", "wsola"
    )
    pitches = [strongest_pitch(channel, 48000) for channel in read_audio(tmp_path / "out")[0]]
    assert pitches == pytest.approx(range(40, 40 + 10 * channels, 10), abs=1)


def test_overs_are_limited_and_said_but_floats_keep_them(tsmnet, tmp_path):
    source = write(
        tmp_path / "in.wav", tone(4) * np.r_[np.ones(44100), np.full(44100, 4)], subtype="FLOAT"
    )
    assert "limited" in tsmnet("stretch", source, tmp_path / "o.flac", *SLOW).err
    assert "limited" not in tsmnet("stretch", source, tmp_path / "o.wav", *SLOW).err
    (limited,), (whole,) = (read_audio(tmp_path / name)[0] for name in ("o.flac", "o.wav"))
    assert whole.max() > 1.5
    np.testing.assert_allclose(limited[:50_000], whole[:50_000], atol=1e-6)
    np.testing.assert_allclose(
        limited[60_000:-2000], whole[60_000:-2000] / 1.6, atol=0.02
    )  # not squared off


def test_speed_one_is_bit_exact_and_a_huge_wav_becomes_rf64(tsmnet, master, tmp_path, monkeypatch):
    monkeypatch.setattr(encode, "RIFF_LIMIT", 100_000)
    tsmnet("stretch", master, tmp_path / "o.wav", "--speed", 1, "--model", "wsola")
    assert soundfile.info(tmp_path / "o.wav").format == "RF64"
    assert (read_audio(tmp_path / "o.wav")[0] == read_audio(master)[0]).all()


@pytest.mark.parametrize(
    ("before", "after"),
    [(kind, kind) for kind in ("mp3", "flac", "m4b", "ogg", "opus", "aiff", "wav")]
    + [("mp3", "m4a"), ("m4b", "opus"), ("flac", "ogg"), ("ogg", "flac"), ("opus", "mp3")],
)
@pytest.mark.slow
def test_tags_and_art_are_kept_and_times_are_rescaled(tsmnet, master, tmp_path, before, after):
    (tmp_path / "chapters.txt").write_text(CHAPTERS)
    source = ffmpeg("-i", master, "-i", tmp_path / "chapters.txt", tmp_path / f"in.{before}")
    cover = ffmpeg("-f", "lavfi", "-i", "testsrc=s=64x64", "-frames", 1, tmp_path / "cover.png")
    cover, tags = cover.read_bytes(), MediaFile(source)
    fields = {"title": "Ünï 曲", "artist": "A; B", "track": 3, "year": 1999, "lyrics": "la\nla"}
    tags.update(fields | {"bpm": 120, "images": [Image(cover)]})
    if before in ("ogg", "flac"):  # FFmpeg writes no chapters to these
        for number in (0, 1):
            tags.mgfile[f"CHAPTER00{number}"] = f"00:00:0{number}.000"
            tags.mgfile[f"CHAPTER00{number}NAME"] = f"Part é{1000 * number}"
    tags.save()
    tsmnet("stretch", source, tmp_path / f"out.{after}", *SLOW)
    kept = MediaFile(tmp_path / f"out.{after}")
    assert {name: getattr(kept, name) for name in fields} == fields
    assert (kept.bpm, [image.data for image in kept.images]) == (96, [cover])
    with AudioReader(tmp_path / f"out.{after}") as reader:
        found = [
            (c["start"] * c["time_base"], c["metadata"]["title"])
            for c in reader.container.chapters()
        ]
    if before not in ("wav", "aiff"):
        assert found == [(0, "Part é0"), (1.25, "Part é1000")]
    assert read_audio(tmp_path / f"out.{after}")[0].shape == (2, 120_000)
    tsmnet("stretch", source, tmp_path / f"out.{after}", *SLOW)  # known as ours, so replaced


def test_private_tags_and_riff_info_survive_but_stale_ones_do_not(tsmnet, master, tmp_path):
    tags = id3.ID3(ffmpeg("-i", master, tmp_path / "in.mp3"))
    for frame in (id3.TXXX(3, "MOOD", ["calm"]), id3.TLEN(3, ["2000"]), id3.TBPM(3, ["100.5"])):
        tags.add(frame)
    tags.save()
    tsmnet("stretch", tmp_path / "in.mp3", tmp_path / "out.mp3", *SLOW)
    kept = id3.ID3(tmp_path / "out.mp3")
    assert (kept["TXXX:MOOD"], kept["TBPM"], "TLEN" in kept) == ("calm", "80.40", False)
    source = ffmpeg("-i", master, "-metadata", "title=Field notes", tmp_path / "info.wav")
    for name in ("out.wav", "out.flac"):
        tsmnet("stretch", source, tmp_path / name, *SLOW)
        with AudioReader(tmp_path / name) as reader:
            assert reader.metadata["title"] == "Field notes"
