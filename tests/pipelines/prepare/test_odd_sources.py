"""Sources as people really have them: other packers, parts, names and channels."""

import io
import shutil
import struct
import subprocess
import zipfile
import zlib

import inflate64
import numpy as np
import pyarrow as pa
import pytest
import soundfile

from pipelines.prepare.source import content
from tests.pipelines.prepare.test_archives import parquet
from tests.support.archives import tar, zipped
from tests.support.audio import decibels, encoded, ffmpeg, noise, tone, write
from tests.support.corpora import recording, recordings, rows
from tsmnet.audio.downmix import as_mono
from tsmnet.audio.read.decode import AudioReader


def stored(corpus):
    """The first segment of each recording."""
    parts = (
        (r, (corpus / r["shard"]).read_bytes()[r["offset"] :][: r["size"]]) for r in rows(corpus)
    )
    return {row["source"]: soundfile.read(io.BytesIO(flac))[0] for row, flac in parts}


def one_member(name, content, packed, method):
    fields = 21, 0, method, 0, 33, zlib.crc32(content), len(packed), len(content), len(name), 0
    entry = struct.pack("<5H3I2H", *fields)
    body, index = b"PK\3\4" + entry + name + packed, b"PK\1\2\25\0" + entry + bytes(14) + name
    return body + index + b"PK\5\6" + struct.pack("<4xHHIIH", 1, 1, len(index), len(body), 0)


def test_zstd_deflate64_bzip2_and_lzma_are_read_and_their_damage_is_seen(prepare):
    packer, sound = inflate64.Deflater(), recording(1, 3)
    zstd = pa.compress(tar(recordings([2, 3])), "zstd", asbytes=True)
    files = {
        "a.zip": one_member(b"a.wav", sound, packer.deflate(sound) + packer.flush(), 9),
        "b.tar.zst": zstd,
        "c.zip": zipped(recordings([4]), zipfile.ZIP_BZIP2),
        "d.zip": zipped(recordings([5]), zipfile.ZIP_LZMA),
    }
    assert "rejects" not in prepare(files).out and len(prepare.splits()) == 5
    damaged = {
        "e.tar.zst": zstd[:20_000],
        "f.zip": files["a.zip"][:999] + b"?" + files["a.zip"][1000:],
        "g.zip": files["c.zip"][:999] + b"?" + files["c.zip"][1000:],
    }
    assert "3 undecodable" in prepare(damaged, "--max-rejects", 0.5).out


def test_a_bzip2_member_that_is_too_large_to_hold_is_streamed(monkeypatch):
    sound = recording(1)
    archive = zipfile.ZipFile(io.BytesIO(zipped({"a.wav": sound}, zipfile.ZIP_BZIP2)))
    for most in (content.MOST_HELD, 0):
        monkeypatch.setattr(content, "MOST_HELD", most)
        assert content.open_member(archive, archive.getinfo("a.wav")).read() == sound


@pytest.mark.parametrize(
    "cut", ["zip -qr -s 64k in/a.zip clips", "tar cz clips | split -b 64k - in/a.tgz.part"]
)
def test_parts_are_named_with_a_command_that_joins_them(tsmnet, tmp_path, cut):
    if not shutil.which(cut.split()[0]):
        pytest.skip("needs zip")
    for number in range(5):
        write(tmp_path / f"clips/{number}.wav", noise(seed=number))
    (source := tmp_path / "in").mkdir()
    subprocess.run(cut, shell=True, cwd=tmp_path, check=True)
    for part in source.iterdir():
        assert "one part of" in tsmnet("prepare", "folder", part, tmp_path / "x", status=1).err
    told = tsmnet("prepare", "folder", source, tmp_path / "out", status=1).err
    subprocess.run(told.partition("in SOURCE: ")[2], shell=True, cwd=source, check=True)
    tsmnet("prepare", "folder", source, tmp_path / "out")
    assert len(rows(tmp_path / "out")) == 5


def test_audio_under_any_other_name_is_prepared_and_the_rest_is_counted(prepare, tmp_path):
    source = write(tmp_path / "a.wav", noise(1, 48000), 48000)
    formats = {"a.weba": "webm", "b.ts": "mpegts", "c.bwf": "wav", "d": "wav", "e.ulaw": "mulaw"}
    files = {
        n: ffmpeg("-i", source, "-f", f, tmp_path / n).read_bytes() for n, f in formats.items()
    }
    told = prepare(files | {"y.txt": b"words", "x.tar": tar(files | {"z.json": b"{}"})}).out
    assert len(prepare.splits()) == 8 and "rejects" not in told
    assert "2 files that cannot be read as audio" in told and "2 files named as something" in told


@pytest.mark.parametrize("encoding", ["utf-8", "cp437"])
def test_a_zips_names_are_as_they_were_without_the_flag(prepare, encoding):
    prepare({"a.zip": one_member("flûte.wav".encode(encoding), recording(1), recording(1), 0)})
    assert [*prepare.splits()] == ["a.zip/flûte.wav"]


def test_parquets_arrays_keep_their_sound_and_level(prepare, tmp_path):
    sound = tone(level=0.05)[0]
    arrays = {
        "tall": np.c_[sound, sound],
        "wide": np.array([sound, sound]),
        "integers": np.rint(sound * 32768).astype("i2"),
    }
    cells = {name: [{"array": a.tolist(), "sampling_rate": 22050}] for name, a in arrays.items()}
    prepare({f"{name}.parquet": parquet(audio=column) for name, column in cells.items()})
    found = stored(tmp_path / "corpus").values()
    assert len(found) == 3 and max(decibels(audio - sound, sound) for audio in found) < -50


def test_an_inverted_channel_does_not_cancel_and_wide_stereo_is_the_plain_mean(prepare, tmp_path):
    sound, wide = tone()[0], noise(8, channels=2)
    prepare({"a.wav": encoded(np.array([sound, -0.98 * sound]) + noise(channels=2, level=3e-4))})
    assert decibels(stored(tmp_path / "corpus")["a.wav"] - sound, sound) < -30
    mixed = np.hstack([*as_mono(np.array_split(wide, 6, 1))])
    np.testing.assert_array_equal(mixed[0], wide.mean(0))
    late = [noise(channels=2, level=1e-3), *[np.array([sound, -sound])] * 2]
    assert decibels([*as_mono(late)][2][0], sound) == pytest.approx(0, abs=0.1)


def test_a_wav_whose_size_has_wrapped_is_opened_without_searching_its_silence(tmp_path):
    reads = []

    class Counted(io.FileIO):
        def read(self, size=-1):
            reads.append(size)
            assert len(reads) < 1000
            return super().read(size)

    with (file := write(tmp_path / "a.wav", tone())).open("r+b") as sparse:
        sparse.truncate(file.stat().st_size + 2**32)
    with AudioReader(lambda: Counted(file), "a.wav") as reader:
        blocks = reader.blocks()
        assert sum(next(blocks).shape[1] for _ in range(3)) > 3 * 22050
