"""A corpus whose sources change: nothing goes unsaid, and little goes unasked."""

import os
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

from jobs.prepare import prepare
from pipelines.data.corpus import Corpus
from pipelines.storage import storage_path
from tests.support import archives
from tests.support.archives import upload, zipped
from tests.support.audio import encoded, noise
from tests.support.corpora import audio_of, fingerprint, recording, recordings, rows, shards
from tests.support.processes import contents
from tsmnet.errors import TsmnetError

FILES = recordings(range(24), "kept/") | recordings(range(24, 40), "disk/")


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("growth")
    upload(storage_path(folder / "now/A"), FILES)
    prepare("folder", str(folder / "now/A"), str(folder / "now/corpus"), shard_size=0.2)
    shutil.copytree(folder / "now", folder / "saved")
    return folder


@pytest.fixture
def prepared(template):
    """A source of 40 files and its corpus, both where they were when it was prepared."""
    shutil.rmtree(template / "now")
    shutil.copytree(template / "saved", template / "now")
    return template / "now/A", template / "now/corpus"


def test_another_source_is_refused_then_appended_and_each_stays_its_own(tsmnet, prepared, tmp_path):
    source, corpus = prepared
    other = upload(storage_path(tmp_path / "B"), recordings(range(100, 124), "kept/")).path
    for file in other.glob("kept/*"):  # the names, the sizes and even the times agree
        shutil.copystat(source / "kept" / file.name, file)
    before, old_shards = contents(storage_path(corpus)), shards(corpus)
    error = tsmnet("prepare", "folder", other, corpus, status=2).err
    assert "--append" in error and "--overwrite" not in error and str(source) in error
    assert contents(storage_path(corpus)) == before

    assert "added    24 recordings" in tsmnet("prepare", "folder", other, corpus, "--append").out
    assert old_shards.items() < shards(corpus).items()
    assert len({row["key"] for row in rows(corpus)}) == 64
    assert len({row["digest"] for row in rows(corpus)}) == 64
    both = contents(storage_path(corpus))
    for again in (source, other):
        assert "decoded  0 now" in tsmnet("prepare", "folder", again, corpus).out
    assert contents(storage_path(corpus)) == both

    assert "removed  40" in tsmnet("prepare", "folder", other, corpus, "--overwrite").out
    tsmnet("prepare", "folder", other, tmp_path / "fresh")
    assert contents(storage_path(corpus)) == contents(storage_path(tmp_path / "fresh"))


@pytest.mark.parametrize("flags", [[], ["--append"]])
def test_a_source_that_was_only_moved_needs_no_work(tsmnet, prepared, flags):
    source, corpus = prepared
    before, moved = contents(storage_path(corpus)), source.rename(source.with_name("elsewhere"))
    result = tsmnet("prepare", "folder", moved, corpus, *flags)
    assert "0 now, 40 already" in result.out and "in another place" in result.err
    assert contents(storage_path(corpus)) == before


def test_a_copy_without_the_hidden_folder_knows_its_source_by_the_sound(tsmnet, prepared):
    source, corpus = prepared
    shutil.rmtree(corpus / ".tsmnet")
    before = contents(storage_path(corpus))
    tsmnet("prepare", "folder", source, corpus)
    assert contents(storage_path(corpus)) == before


@pytest.mark.parametrize("fault", ["empty folder", "dangling folder link", "dangling file links"])
def test_a_missing_disk_removes_nothing_until_pruned(tsmnet, prepared, fault):
    source, corpus = prepared
    for file in list((source / "disk").iterdir()):
        file.unlink()
        if fault == "dangling file links":
            file.symlink_to("nowhere")
    if fault == "dangling folder link":
        (source / "disk").rmdir()
        (source / "disk").symlink_to("nowhere")
    before, words = contents(storage_path(corpus)), ["prepare", "folder", source, corpus]
    assert "would remove disk/0.wav" in tsmnet(*words, "--dry-run").out
    error = tsmnet(*words, "--max-rejects", 1, status=2).err
    assert "40% of its audio" in error and "--prune" in error and "disk/0.wav" in error
    assert ("The link disk leads nowhere" in error) == (fault == "dangling folder link")
    assert contents(storage_path(corpus)) == before
    if fault == "empty folder":
        assert "kept     16 recordings" in tsmnet(*words, "--append").out
        assert contents(storage_path(corpus)) == before
        pruned = tsmnet(*words, "--prune")
        assert "removed  16 recordings" in pruned.out and "removing disk/15.wav" in pruned.err
        log = pq.read_table(corpus / ".tsmnet/removals.parquet")
        assert set(log["source"].to_pylist()) == {name for name in FILES if "disk" in name}
        assert {row["shard"] for row in rows(corpus)} == shards(corpus).keys()


def test_a_dry_run_shows_the_changes_and_a_few_removals_are_named(tsmnet, prepared):
    source, corpus = prepared
    for number in range(4):  # a tenth exactly
        (source / f"disk/{number}.wav").unlink()
    upload(storage_path(source), {"new.wav": recording(200), "kept/0.wav": recording(201)})
    (source / "kept/1.wav").rename(source / "renamed.wav")
    before = {file: file.stat().st_mtime_ns for file in corpus.rglob("*")}
    plan = tsmnet("prepare", "folder", source, corpus, "--dry-run").out
    assert {file: file.stat().st_mtime_ns for file in corpus.rglob("*")} == before
    for line in ("would add new.wav", "would remove disk/3.wav", "differs: kept/0.wav"):
        assert line in plan
    assert "--prune" not in plan

    said = tsmnet("prepare", "folder", source, corpus).err
    for line in ("removing disk/3.wav", "replacing kept/0.wav", "kept/1.wav to renamed.wav"):
        assert line in said
    shutil.rmtree(source / "disk")
    assert "needs --prune" in tsmnet("prepare", "folder", source, corpus, "--dry-run").out


def test_new_audio_goes_to_new_shards_and_the_corpus_is_as_a_fresh_one(tsmnet, prepared, tmp_path):
    source, corpus = prepared
    times = {file: file.stat().st_mtime_ns for file in corpus.glob("*/*.tar")}
    upload(storage_path(source), recordings(range(50, 53), "new/"))
    tsmnet("prepare", "folder", source, corpus)
    assert {file: file.stat().st_mtime_ns for file in times} == times
    assert len(times) > 5 and 1 <= len(shards(corpus)) - len(times) <= 3
    tsmnet("prepare", "folder", source, tmp_path / "fresh")
    assert audio_of(corpus) == audio_of(tmp_path / "fresh")


def test_another_shard_size_keeps_the_fingerprint(tsmnet, prepared):
    source, corpus = prepared
    before, number = fingerprint(corpus), len(shards(corpus))
    assert "old ones deleted" in tsmnet("prepare", "folder", source, corpus, "--shard-size", 1).out
    assert fingerprint(corpus) == before and len(shards(corpus)) < number


@pytest.mark.parametrize("part", ["audio", "description"])
def test_zeros_inside_a_shard_are_found_and_repaired(tsmnet, prepared, part):
    source, corpus = prepared
    before, row = contents(storage_path(corpus)), rows(corpus)[1]
    with (corpus / row["shard"]).open("r+b") as shard:
        shard.seek(row["offset"] + (9000 if part == "audio" else -1000))
        shard.write(bytes(40))
    assert contents(storage_path(corpus)) != before
    if part == "audio":
        with pytest.raises(TsmnetError, match=f"{row['shard']} is missing or damaged.*--verify"):
            Corpus.open(storage_path(corpus)).spans("train", 64)[0].samples()
    summary = tsmnet("prepare", "folder", source, corpus, "--verify").out
    assert f"repaired 1 shard: {row['shard']}" in summary
    assert f"decoded  {int(part == 'audio')} now" in summary
    assert contents(storage_path(corpus)) == before


def test_damage_to_another_sources_audio_names_that_source(tsmnet, prepared, tmp_path):
    source, corpus = prepared
    other = upload(storage_path(tmp_path / "B"), {"b.wav": recording(300)})
    tsmnet("prepare", "folder", other, corpus, "--append")
    before = contents(storage_path(corpus))
    (corpus / rows(corpus)[0]["shard"]).unlink()
    assert f"Prepare {source} with" in tsmnet("prepare", "folder", other, corpus, status=1).err
    tsmnet("prepare", "folder", source, corpus)
    assert contents(storage_path(corpus)) == before


@pytest.mark.parametrize("lost", ["manifest.parquet", "corpus.json"])
def test_a_corpus_that_lost_its_records_is_not_cleared_away(tsmnet, prepared, lost):
    source, corpus = prepared
    (corpus / lost).unlink()
    before = contents(storage_path(corpus))
    assert "another DEST" in tsmnet("prepare", "folder", source / "kept", corpus, status=2).err
    assert contents(storage_path(corpus)) == before


def test_speakers_stay_in_one_split_in_a_folder_and_in_its_archive(tsmnet, tmp_path):
    files = {f"en/s{n // 2}/{n % 2}.wav": recording(n) for n in range(40)}
    source, by_folder = upload(storage_path(tmp_path / "in"), files), ["--group-by", "folder"]
    (tmp_path / "in.zip").write_bytes(zipped({f"top/{k}": v for k, v in files.items()}))
    tsmnet("prepare", "folder", source, tmp_path / "loose", *by_folder)
    tsmnet("prepare", "folder", tmp_path / "in.zip", tmp_path / "zipped", *by_folder)
    splits = {(row["speaker"], row["split"]) for row in rows(tmp_path / "loose")}
    assert sorted(speaker for speaker, _ in splits) == sorted(f"en/s{n}" for n in range(20))
    assert {split for _, split in splits} == {"train", "validation", "test"}
    assert {(row["speaker"], row["split"]) for row in rows(tmp_path / "zipped")} == splits
    assert (
        "group_by folder"
        in tsmnet(
            "prepare", "folder", source, tmp_path / "loose", "--group-by", "file", status=2
        ).err
    )


def test_an_archives_top_folder_changes_no_split(tsmnet, prepared, tmp_path):
    (tmp_path / "A.tgz").write_bytes(archives.tar_gz({f"./A/{k}": v for k, v in FILES.items()}))
    tsmnet("prepare", "folder", tmp_path / "A.tgz", tmp_path / "out")
    splits = {row["source"]: row["split"] for row in rows(prepared[1])}
    assert {row["source"][2:]: row["split"] for row in rows(tmp_path / "out")} == splits
    assert fingerprint(tmp_path / "out") == fingerprint(prepared[1])


def test_silent_segments_are_left_out_and_counted(tsmnet, tmp_path):
    padded = np.pad(noise(2), ((0, 0), (0, 90 * 22050)))
    source = upload(storage_path(tmp_path / "in"), {"padded.wav": encoded(padded)})
    for decoded in (1, 0):
        summary = tsmnet("prepare", "folder", source, tmp_path / "out").out
        assert "3 silent segments left out (62.0 s)" in summary
        assert f"decoded  {decoded} now" in summary
    assert [row["start"] for row in rows(tmp_path / "out")] == [0]


def test_fma_keeps_its_official_splits_when_the_metadata_is_forgotten(tsmnet, tmp_path):
    source = upload(storage_path(tmp_path / "in/audio"), archives.fma_files())
    (tmp_path / "tracks.csv").write_bytes(archives.fma_tracks_csv())
    tsmnet("prepare", "fma", source, tmp_path / "out", "--metadata", tmp_path / "tracks.csv")
    before = contents(storage_path(tmp_path / "out"))
    os.utime(source.path / "fma_small/000/000002.mp3")
    tsmnet("prepare", "fma", source, tmp_path / "out")
    assert contents(storage_path(tmp_path / "out")) == before
