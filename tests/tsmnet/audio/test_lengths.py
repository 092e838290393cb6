"""Padding is trimmed to the sample, and what follows a hole keeps its time."""

import io

import numpy as np
import pytest
import soundfile
from mutagen import id3, mp4

from tests.support.audio import decibels, ffmpeg, mp3, noise, read_audio, tone, write
from tsmnet.audio.read.decode import AudioReader
from tsmnet.errors import AudioError

LENGTH = 44_300
SWEEP = (0.2 * np.sin(np.arange(LENGTH) ** 1.3 / 200))[None].astype("f4")
KINDS = [
    (format, subtype)
    for format in ("WAV", "W64", "AU", "AIFF", "CAF", "NIST", "VOC", "RF64")
    for subtype in soundfile.available_subtypes(format)
    if not subtype.startswith(("MPEG", "ALAC", "DWVW_N", "DWVW_12"))
]


def itunes_tag(delay, padding, length):
    return f" 00000000 {delay:08X} {padding:08X} {length:016X}" + " 00000000" * 8


@pytest.mark.parametrize("stated", [LENGTH, LENGTH // 2])
def test_an_m4a_is_trimmed_as_itunes_says_unless_that_is_of_another_sound(tmp_path, stated):
    bare = ffmpeg("-i", write(tmp_path / "a.wav", SWEEP, 44100), tmp_path / "a.aac")
    file = mp4.MP4(ffmpeg("-i", bare, "-c", "copy", "-use_editlist", 0, tmp_path / "a.m4a"))
    tag = itunes_tag(1024, -(1024 + LENGTH) % 1024, stated)
    file["----:com.apple.iTunes:iTunSMPB"] = [tag.encode()]
    file.save()
    audio = read_audio(tmp_path / "a.m4a")[0]
    assert audio.shape[1] == LENGTH if stated == LENGTH else audio.shape[1] >= LENGTH
    assert decibels(audio[:, :LENGTH] - SWEEP, SWEEP) < -20


@pytest.mark.parametrize("delay", [576, 1105])  # without and with the decoder's own
@pytest.mark.parametrize("header", [False, True])
def test_so_is_an_mp3(tmp_path, delay, header):
    (file := tmp_path / "a.mp3").write_bytes(mp3(SWEEP, header=header))
    tags = id3.ID3()
    tags.add(id3.COMM(0, "eng", "iTunSMPB", [itunes_tag(delay, -(delay + LENGTH) % 1152, LENGTH)]))
    tags.save(file)
    audio = read_audio(file)[0]
    assert audio.shape == SWEEP.shape and decibels(audio - SWEEP, SWEEP) < -20


@pytest.mark.parametrize("codec", ["adpcm_ms", "adpcm_ima_wav", "adpcm_yamaha"])
def test_a_compressed_wav_ends_where_its_fact_chunk_says(tmp_path, codec):
    file = ffmpeg("-i", write(tmp_path / "a.wav", SWEEP, 8000), "-c:a", codec, tmp_path / "b.wav")
    data = bytearray(file.read_bytes())
    at = data.index(b"fact") + 8
    data[at : at + 4] = LENGTH.to_bytes(4, "little")
    file.write_bytes(data)
    assert read_audio(file)[0].shape[1] == LENGTH


def test_whatever_libsndfile_writes_is_read_as_it_reads_it_or_refused(tmp_path):
    wrong, refused = [], []
    for format, subtype in KINDS:
        file = write(tmp_path / "a", SWEEP, 8000, subtype, format)
        try:
            with AudioReader(file, keeps_clock=True) as reader:
                audio = np.hstack([*reader.blocks()])[0]
        except AudioError:
            refused.append(format)
            continue
        with soundfile.SoundFile(file) as opened:
            theirs = opened.read(LENGTH)
        is_padded = len(audio) != LENGTH and (format, subtype) == ("WAV", "GSM610")
        if reader.damage or is_padded or decibels(audio[:LENGTH] - theirs, theirs) > -30:
            wrong.append((format, subtype, reader.damage, len(audio)))
    assert not wrong and "WAV" not in refused


@pytest.mark.parametrize("length", [12_000, 12_345])
def test_an_ogg_of_one_page_has_its_length(tmp_path, length):
    for audio in (tone(1, 44100), noise(1, 44100)):
        assert read_audio(write(tmp_path / "a.ogg", audio[:, :length], 44100))[0].shape[1] == length


@pytest.mark.parametrize(
    ("kind", "filling", "within"),
    [
        *(("mp3", filling, 0) for filling in ("zeros", "noise", "nothing")),
        *(
            (kind, filling, 0.04)
            for kind in ("bare.mp3", "ac3", "mp2")
            for filling in ("zeros", "noise")
        ),
        ("aac", "zeros", 0.1),
    ],
)
def test_what_follows_a_hole_keeps_its_time(tmp_path, kind, filling, within):
    sound, file = noise(6, 44100, level=0.05), tmp_path / f"a.{kind}"
    if kind == "mp3":
        file.write_bytes(mp3(sound))
    else:
        headers = ["-write_xing", 0] * kind.endswith("mp3")
        ffmpeg("-i", write(tmp_path / "a.wav", sound, 44100), "-b:a", "96k", *headers, file)
    whole, data = read_audio(file)[0], bytearray(file.read_bytes())
    size = len(data) // 5
    fillings = {"zeros": bytes(size), "noise": np.random.default_rng(0).bytes(size), "nothing": b""}
    data[2 * size : 3 * size] = fillings[filling]
    with AudioReader(lambda: io.BytesIO(data), "a", keeps_clock=True) as reader:
        audio = np.hstack([*reader.blocks()])
    assert audio.shape[1] == pytest.approx(whole.shape[1], abs=within * 44100)
    assert np.corrcoef(audio[0, -44100:], whole[0, -44100:])[0, 1] > 0.5
    assert "silence stands in from 2." in reader.gaps and "cut off" not in (reader.damage or "")
    assert np.abs(audio).max() < 2 * np.abs(whole).max()
