"""Sources that are folders of WebDataset tars, zips and Parquet files."""

import io
import json
import os
import signal
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.prepare import run
from pipelines.prepare.passes import archives
from pipelines.prepare.passes.segments import SegmentEncoder
from pipelines.storage import storage_path
from tests.support.archives import tar, tar_gz, upload, zipped
from tests.support.audio import noise
from tests.support.corpora import fingerprint, recording, recordings, rows, shards
from tests.support.links import linked_snapshot
from tests.support.processes import contents


def webdataset(seeds, folder=""):
    samples = {f"{folder}{seed:04d}": recording(seed) for seed in seeds}
    files = ({f"{key}.wav": audio, f"{key}.json": b"{}"} for key, audio in samples.items())
    return tar({name: content for pair in files for name, content in pair.items()})


def parquet(features=None, **columns):
    buffer, table = io.BytesIO(), pa.table(columns)
    if features:
        described = {name: {"_type": kind} for name, kind in features.items()}
        metadata = {"huggingface": json.dumps({"info": {"features": described}})}
        table = table.replace_schema_metadata(metadata)
    pq.write_table(table, buffer, row_group_size=2)
    return buffer.getvalue()


def test_every_form_is_read_beside_loose_audio_and_the_rest_is_named(tsmnet, anywhere, tmp_path):
    paths = ["a.wav", "a.wav", None, "/home/someone/b.flac"]
    cells = [{"bytes": recording(10 + n), "path": path} for n, path in enumerate(paths)]
    pictures = [{"bytes": b"not sound", "path": None}] * 5
    as_array = {"array": noise(seed=20)[0].tolist(), "sampling_rate": 22050, "path": "c.wav"}
    files = {
        "loose.wav": recording(0),
        "wds/000.tar": webdataset([1, 2]),
        "wds/001.tar": webdataset([3]),
        "more.tar.gz": tar_gz({"x.wav": recording(4), "inner.zip": b""}),
        "more.zip": zipped({"y/x.wav": recording(5)}),
        "hf/train-0.parquet": parquet(
            {"audio": "Audio", "cover": "Image"},
            audio=[*cells, {"bytes": None, "path": "elsewhere.wav"}],
            cover=pictures,
        ),
        "hf/mapped.parquet": parquet(audio=[as_array]),
        "hf/metadata.parquet": parquet(text=["words"]),
        "old.rar": b"Rar!",
    }
    source, corpus = upload(anywhere, files), tmp_path / "corpus"
    plan = tsmnet("prepare", "folder", source, corpus, "--dry-run").out
    assert "would add the audio in wds/001.tar" in plan and not corpus.exists()
    for decoded in (11, 0):
        summary = tsmnet("prepare", "folder", source, corpus).out
        assert f"decoded  {decoded} now" in summary
        for example in ("more.tar.gz/inner.zip", "elsewhere.wav", "metadata.parquet", "old.rar"):
            assert example in summary
    assert len({row["digest"] for row in rows(corpus)}) == 11
    assert {row["source"] for row in rows(corpus) if "train-0" in row["source"]} == {
        f"hf/train-0.parquet/{name}"
        for name in ("a.wav", "a-audio-000001.wav", "audio-000002.wav", "b.flac")
    }
    tsmnet("prepare", "folder", source, tmp_path / "alone", "--workers", 1)
    assert contents(storage_path(tmp_path / "alone")) == contents(storage_path(corpus))


def test_a_parquet_file_by_itself_is_a_source(tsmnet, tmp_path):
    cells = [{"bytes": recording(seed), "path": None} for seed in range(3)]
    (tmp_path / "a.parquet").write_bytes(parquet(audio=cells))
    tsmnet("prepare", "folder", tmp_path / "a.parquet", tmp_path / "out")
    assert len(rows(tmp_path / "out")) == 3


def test_a_linked_parquet_file_goes_by_the_links_name(tsmnet, tmp_path):
    cells = [{"bytes": recording(0), "path": "a.wav"}]
    snapshot = linked_snapshot(tmp_path, {"train.parquet": parquet(audio=cells)})
    tsmnet("prepare", "folder", snapshot / "train.parquet", tmp_path / "out")
    assert [row["source"] for row in rows(tmp_path / "out")] == ["train.parquet/a.wav"]


def test_a_corpus_that_knows_a_link_by_its_file_is_up_to_date(tsmnet, tmp_path):
    (tmp_path / "real.wav").write_bytes(recording(0))
    (tmp_path / "link.wav").symlink_to("real.wav")
    tsmnet("prepare", "folder", tmp_path / "real.wav", tmp_path / "out")
    said = tsmnet("prepare", "folder", tmp_path / "link.wav", tmp_path / "out").out
    assert "0 now, 1 already" in said


def test_a_speaker_spread_over_archives_is_one_group_and_a_changed_archive_is_followed(
    tsmnet, tmp_path
):
    files = {"0.tar": webdataset(range(6), "ann/"), "1.tar": webdataset(range(6, 12), "ann/")}
    source = upload(storage_path(tmp_path / "in"), files | {"bo.zip": zipped(recordings([20]))})
    corpus = tmp_path / "in/corpus"  # its own shards are no input
    words = ["prepare", "folder", source, corpus, "--group-by", "folder"]
    tsmnet(*words)
    assert {row["speaker"] for row in rows(corpus)} == {"ann", "bo"}
    before = shards(corpus)
    (source / "1.tar").write(webdataset(range(6, 13), "ann/"))
    assert "would add 1.tar/ann/0012.wav\nWould add 1 file," in tsmnet(*words, "--dry-run").out
    assert "1 now, 13 already" in tsmnet(*words).out
    assert before.items() < shards(corpus).items()

    whole, expected = (source / "0.tar").read(), fingerprint(corpus)
    header = whole.index(b"ann/0002.wav")
    for damaged in (whole[:header], whole[:header] + bytes(512) + whole[header + 512 :]):
        (source / "0.tar").write(damaged)
        assert "0.tar/ann/0002.wav" in tsmnet(*words, status=2).err
    summary = tsmnet(*words, "--prune").out
    assert "removed  4 recordings" in summary and "1 undecodable" in summary
    (source / "0.tar").write(whole)
    tsmnet(*words)
    assert fingerprint(corpus) == expected


def test_archives_are_read_by_the_workers_and_a_crash_costs_one_member(
    tsmnet, tmp_path, monkeypatch, ray_cluster
):
    @dataclass(frozen=True)
    class Crashing(SegmentEncoder):
        def _encode(self, recording, pack):
            if recording.name.endswith("0004.wav"):
                os.kill(os.getpid(), signal.SIGKILL)
            return SegmentEncoder._encode(self, recording, pack)

    source = upload(storage_path(tmp_path / "in"), {"0.tar": webdataset([1, 2])})
    upload(source, {"1.tar": webdataset([3, 4])})
    read_by_driver, list_members = [], archives.list_members

    def watched(file, spool):
        read_by_driver.append(file.name)
        return list_members(file, spool)

    monkeypatch.setattr(archives, "list_members", watched)
    monkeypatch.setattr(run, "SegmentEncoder", Crashing)
    monkeypatch.setattr("pipelines.work.batches.TRIES_ALONE", 1)
    options = ["--max-rejects", 0.3, "--executor", "ray"]
    summary = tsmnet("prepare", "folder", source, tmp_path / "out", *options).out
    assert "1 crashed" in summary and len(rows(tmp_path / "out")) == 3
    assert read_by_driver == ["1.tar"]
