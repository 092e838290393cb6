"""Files that one version of PyAV or another takes badly."""

import struct

import numpy as np
import pytest

from tests.support.audio import ffmpeg, read_audio, tone, write
from tsmnet import stretch_file
from tsmnet.audio.read.decode import AudioReader

CHAPTER = ";FFMETADATA1\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=900\ntitle=CafQ noir\n"


def in_latin_1(file):
    file.write_bytes(file.read_bytes().replace(b"CafQ noir", b"Caf\xe9 noir"))
    return file


@pytest.mark.parametrize("name", ["out.wav", "out.flac", "out.m4a", "out.opus"])
def test_a_latin_1_title_is_kept_and_the_guess_is_said(tmp_path, name):
    plain = write(tmp_path / "plain.wav", tone())
    source = in_latin_1(ffmpeg("-i", plain, "-metadata", "title=CafQ noir", tmp_path / "in.wav"))
    result = stretch_file(source, tmp_path / name, 2, model="wsola")
    assert "tags that are not UTF-8 were read as Windows-1252: title" in result.notes
    with AudioReader(result.path) as reader:
        assert reader.metadata["title"] == "Café noir"


@pytest.mark.parametrize("name", ["out.mkv", "out.mp4", "out.m4a", "out.mp3"])
def test_so_are_those_of_a_video_and_its_chapters(tmp_path, name):
    (tmp_path / "chapter.txt").write_text(CHAPTER)
    inputs = ["-i", write(tmp_path / "plain.wav", tone()), "-i", tmp_path / "chapter.txt"]
    picture = ["-f", "lavfi", "-i", "color=s=32x32:d=1", "-c:v", "mpeg4", "-c:a", "flac"]
    titles = ["-metadata", "title=CafQ noir", "-metadata:s:v", "title=CafQ noir"]
    source = in_latin_1(ffmpeg(*inputs, *picture, *titles, tmp_path / "in.mkv"))
    is_video = name.endswith((".mkv", ".mp4"))
    result = stretch_file(source, tmp_path / name, 2, model="wsola", video=is_video)
    with AudioReader(result.path) as reader:
        (chapter,) = reader.container.chapters()
        assert reader.metadata["title"] == chapter["metadata"]["title"] == "Café noir"


def test_a_caf_with_its_own_channel_order_is_read(tmp_path):
    def chunk(name, content):
        return name + struct.pack(">q", len(content)) + content

    samples = (tone(1, 48000, channels=6).T * 32767).astype(">i2")
    (tmp_path / "in.caf").write_bytes(
        b"caff\0\1\0\0"
        + chunk(b"desc", struct.pack(">d4s5I", 48000, b"lpcm", 0, 12, 1, 6, 16))
        + chunk(b"chan", struct.pack(">3I", 123 << 16 | 6, 0, 0))  # L C R Ls Rs LFE
        + chunk(b"data", bytes(4) + samples.tobytes())
    )
    output, _ = read_audio(stretch_file(tmp_path / "in.caf", tmp_path / "o.wav", 2).path)
    assert output.shape == (6, 24000) and np.abs(output).max(1).min() > 0.3
