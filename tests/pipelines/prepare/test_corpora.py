import zipfile

import pytest

from pipelines.data.corpus import Corpus
from pipelines.prepare.source import inputs
from pipelines.storage import storage_path
from pipelines.storage.tables import read_table
from tests.support import archives
from tests.support.archives import tar_gz, upload, zipped
from tests.support.processes import contents


def manifest(dest):
    rows = Corpus.open(dest).manifest.to_pylist()
    return rows, sum(row["samples"] for row in rows) / 22050


def test_fma_from_its_bzip2_zip_with_metadata_beside_it(tsmnet, anywhere, tmp_path):
    metadata = zipped({"fma_metadata/tracks.csv": archives.fma_tracks_csv()}, zipfile.ZIP_BZIP2)
    audio = zipped(archives.fma_files(), zipfile.ZIP_BZIP2)
    upload(anywhere, {"fma_small.zip": audio, "fma_metadata.zip": metadata})
    summary = tsmnet("prepare", "fma", anywhere / "fma_small.zip", anywhere / "out").out
    rows, seconds = manifest(anywhere / "out")
    tracks = {int(row["source"][-10:-4]): row for row in rows}
    assert seconds == pytest.approx(12 * 2 + 2 + 4, abs=0.15)
    assert tracks[15]["samples"] / 22050 == pytest.approx(4, abs=0.06)
    assert [number for number, row in tracks.items() if row["truncated"]] == [14]
    assert [tracks[n]["split"] for n in (2, 3, 4)] == ["test", "validation", "train"]
    assert {(row["licence"], row["genre"]) for row in rows} == {("CC BY", "Rock")}
    rejects = read_table(anywhere / "out/rejects.parquet").to_pydict()
    assert (rejects["source"], rejects["reason"]) == (["fma_small/099/099134.mp3"], ["empty"])
    assert "1 empty" in summary

    files = archives.fma_files() | {"fma_metadata/tracks.csv": archives.fma_tracks_csv()}
    tsmnet(
        "prepare", "fma", upload(anywhere / "unpacked", files), tmp_path / "again", "--workers", 1
    )
    assert contents(storage_path(tmp_path / "again")) == contents(anywhere / "out")


def test_musicnet_from_its_gzip_stream(tsmnet, anywhere, monkeypatch):
    (anywhere / "musicnet.tar.gz").write(tar_gz(archives.musicnet_files()))
    monkeypatch.setattr(inputs, "LARGEST_IN_MEMORY", 1000)  # as for the longest real recordings
    words = ["musicnet", anywhere / "musicnet.tar.gz", anywhere / "out", "--segment-seconds", 2]
    tsmnet("prepare", *words)
    rows, seconds = manifest(anywhere / "out")
    assert (len(rows), seconds) == (9, 15)
    assert {row["source"][-8:] for row in rows if row["split"] == "test"} == {"1759.wav"}
    assert len({(row["source"], row["split"]) for row in rows}) == 3
    assert "0 now, 3 already done" in tsmnet("prepare", *words).out
    left = [entry.name for entry in (anywhere / "out/.tsmnet").walk(hidden=True)]
    assert left == ["ledger.parquet", "outcome.json", "sources.json"]


@pytest.mark.parametrize("shape", ["wrapped", "0.92", "0.80"])
def test_vctk_by_speaker_with_one_microphone(tsmnet, anywhere, shape, monkeypatch):
    files = archives.vctk_files("0.80" if shape == "0.80" else "0.92")
    content = tar_gz(files) if shape == "0.80" else zipped(files)
    if shape == "wrapped":
        monkeypatch.setattr(inputs, "LARGEST_ZIP_INDEX", 30_000)  # members on both sides of it
        content = zipped({"README.txt": b"", "VCTK-Corpus-0.92.zip": content, "license_text": b""})
    (anywhere / "download").write(content)
    tsmnet("prepare", "vctk", anywhere / "download", anywhere / "out")
    rows, seconds = manifest(anywhere / "out")
    assert seconds == 8
    assert len({(row["speaker"], row["split"]) for row in rows}) == 4
    assert not any("mic2" in row["source"] for row in rows)


def test_unpacked_vctk_with_both_microphones_and_unpacked_musicnet(tsmnet, tmp_path):
    root = upload(storage_path(tmp_path / "all"), archives.vctk_files() | archives.musicnet_files())
    out = tsmnet("prepare", "vctk", root, tmp_path / "vctk", "--microphone", "both").out
    assert "3 audio files not in this corpus's layout" in out
    assert manifest(storage_path(tmp_path / "vctk"))[1] == 14
    tsmnet("prepare", "musicnet", root / "musicnet", tmp_path / "musicnet")
    assert manifest(storage_path(tmp_path / "musicnet"))[1] == 15


@pytest.mark.parametrize(
    ("corpus", "content", "message"),
    [
        ("fma", lambda: tar_gz(archives.musicnet_files()), "holds MusicNet files such as"),
        ("musicnet", lambda: zipped(archives.vctk_files()), "try `tsmnet prepare vctk`"),
        (
            "fma",
            lambda: zipped({"fma_metadata/tracks.csv": b""}),
            "only files such as fma_metadata",
        ),
        ("vctk", lambda: zipped(archives.vctk_files())[:9000], "damaged or cut off"),
        ("musicnet", lambda: tar_gz(archives.musicnet_files())[:90_000], "damaged or cut off"),
        ("fma", lambda: b"<html>Not found</html>", "holds no audio"),
    ],
)
def test_the_wrong_archive_is_described(tsmnet, tmp_path, corpus, content, message):
    (tmp_path / "archive").write_bytes(content())
    assert (
        message in tsmnet("prepare", corpus, tmp_path / "archive", tmp_path / "out", status=1).err
    )
