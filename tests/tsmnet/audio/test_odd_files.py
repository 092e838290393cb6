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


def bytes_of(tag):
    """ID3 has them as Latin-1, which players show in their own code page."""
    return tag.encode("latin-1", "surrogateescape")


@pytest.mark.parametrize("name", ["out.wav", "out.flac", "out.m4a", "out.opus", "out.mp3"])
def test_a_title_in_a_legacy_code_page_keeps_its_bytes(tmp_path, name):
    plain = write(tmp_path / "plain.wav", tone(rate=24000), 24000)
    source = in_latin_1(ffmpeg("-i", plain, "-metadata", "title=CafQ noir", tmp_path / "in.wav"))
    for folder in ("once", "twice"):
        result = stretch_file(source, tmp_path / folder / name, 2, model="wsola")
        with AudioReader(source := result.path) as reader:
            assert bytes_of(reader.metadata["title"]) == b"Caf\xe9 noir"
        assert not [note for note in result.notes if "tags" in note]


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
        titles = reader.metadata["title"], chapter["metadata"]["title"]
        assert set(map(bytes_of, titles)) == {b"Caf\xe9 noir"}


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
