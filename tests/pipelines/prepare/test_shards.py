import io
import json
import re

import numpy as np
import pytest
import soundfile
import soxr
import webdataset
from hypothesis import given
from hypothesis import strategies as st

from pipelines.data.corpus import Corpus
from pipelines.prepare.passes.shards import key_stem, segment_key
from pipelines.prepare.source.layouts import Labels
from pipelines.prepare.source.splits import Candidate, assign_splits
from pipelines.storage import storage_path
from pipelines.storage.tables import read_table
from pipelines.tracking import runs
from tests.support.audio import noise, tone, write
from tests.support.corpora import audio_of
from tests.support.processes import contents, kill_job, started, wait_for
from tsmnet.errors import TsmnetError

NAMES = ["a.b.c.wav", "a b c.wav", "a_b_c.wav", "日本語.wav", "песня.wav", "{1..3}/$HOME [x].wav"]


def test_plain_webdataset_reads_mixed_shards_of_the_target_size(tsmnet, tmp_path):
    for seed, name in enumerate(NAMES):
        write(tmp_path / "in" / name, noise(30.2, seed=seed))
    options = ["--segment-seconds", 1, "--shard-size", 1, "--sample-rate", 16000]
    out = tsmnet("prepare", "folder", tmp_path / "in", tmp_path / "out", *options).out
    shards = sorted((tmp_path / "out").glob("*/*.tar"))
    samples = list(webdataset.WebDataset([str(shard) for shard in shards], shardshuffle=False))
    facts = [json.loads(sample["json"]) for sample in samples]
    assert len({sample["__key__"] for sample in samples}) == 180
    assert {fact["source"] for fact in facts} == set(NAMES)
    assert sum(fact["samples"] for fact in facts) == 6 * 30.2 * 16000
    for sample, fact in zip(samples, facts, strict=True):
        info = soundfile.info(io.BytesIO(sample["flac"]))
        assert (info.frames, info.samplerate, fact["key"]) == (
            fact["samples"],
            16000,
            sample["__key__"],
        )
    assert all(0.5e6 < shard.stat().st_size < 1.6e6 for shard in shards)
    train = [fact["source"] for fact in facts if fact["split"] == "train"]
    assert np.mean(np.array(train[1:]) != np.array(train[:-1])) > 0.6
    logged = runs.client().get_run(re.search(r"run (\w+)", out)[1]).data
    assert logged.metrics["shards"] == len(shards)
    assert logged.params["fingerprint"] == Corpus.open(storage_path(tmp_path / "out")).fingerprint


def test_bad_files_are_rejected_by_reason_and_a_loud_one_is_not_clipped(tsmnet, tmp_path):
    source, dest = tmp_path / "in", storage_path(tmp_path / "out")
    write(source / "loud.wav", np.sign(tone(1, 44100)) * 0.999, 44100)
    write(source / "silent.wav", tone(level=0))
    write(source / "too short.wav", tone(0.1))
    write(source / "non-finite.wav", tone() * np.nan, subtype="FLOAT")
    (source / "empty.mp3").touch()
    (source / "undecodable.mp3").write_text("<html>" * 99)
    (source / "unreadable.wav").symlink_to("nowhere")
    assert "--max-rejects 0.86" in tsmnet("prepare", "folder", source, dest, status=1).err
    with pytest.raises(TsmnetError, match="to finish it, run: tsmnet prepare folder"):
        Corpus.open(dest)
    tsmnet("prepare", "folder", source, dest, "--max-rejects", 0.86)
    rejects = read_table(dest / "rejects.parquet").to_pylist()
    assert [row["source"][:-4] for row in rejects] == [row["reason"] for row in rejects]
    assert len(rejects) == 6
    (sample,) = Corpus.open(dest).spans("train", 9)[0].samples()
    audio = soundfile.read(io.BytesIO(sample["flac"]))[0]
    unclipped = soxr.resample(soundfile.read(source / "loud.wav")[0], 44100, 22050)
    assert unclipped.max() > 1.1
    np.testing.assert_allclose(audio, unclipped * json.loads(sample["json"])["gain"], atol=1e-4)


def test_a_rerun_follows_the_source_and_mends_the_corpus(tsmnet, tmp_path):
    source, dest = tmp_path / "in", tmp_path / "out"
    for seed in range(8):
        write(source / f"{seed}.wav", noise(2, seed=seed))
    options = ["--shard-size", 0.2]
    tsmnet("prepare", "folder", source, dest, *options)
    write(source / "0.wav", tone(2))
    write(source / "new.wav", tone(3))
    (source / "1.wav").unlink()
    rerun = tsmnet("prepare", "folder", source, dest, *options, "--prune")
    assert "2 now, 6 already done" in rerun.out
    whole = contents(storage_path(dest))
    next(dest.glob("train/*.tar")).write_bytes(b"cut off")
    tsmnet("prepare", "folder", source, dest, *options)
    tsmnet("prepare", "folder", source, tmp_path / "fresh", *options)
    assert contents(storage_path(dest)) == whole
    assert audio_of(dest) == audio_of(tmp_path / "fresh")
    tsmnet("prepare", "folder", source, dest, *options, "--overwrite")
    assert contents(storage_path(dest)) == contents(storage_path(tmp_path / "fresh"))

    old = set(dest.glob("*/*.tar"))
    words = ["prepare", "folder", source, dest, "--sample-rate", 8000]
    assert "sample_rate 22050, not 8000" in tsmnet(*words, status=2).err
    assert set(dest.glob("*/*.tar")) == old
    tsmnet(*words, "--overwrite")
    assert not set(dest.glob("*/*.tar")) & old


def test_a_killed_job_repeats_only_unfinished_work(tsmnet, tmp_path, ray_cluster):
    source, dest = tmp_path / "in", storage_path(tmp_path / "out")
    write(source / "0.flac", noise(40, 96000, 2), 96000)
    for number in range(1, 30):
        (source / f"{number}.flac").symlink_to("0.flac")
    parts = dest / ".tsmnet/ledger-parts"
    with started("prepare", "folder", source, dest, "--workers", 1, RAY_ADDRESS=ray_cluster) as job:
        wait_for(lambda: len(list(parts.walk())) >= 3, "some files to be done", alive=job)
        kill_job(job)
    done = len(list(parts.walk()))
    assert done < 30
    assert f"{30 - done} now, {done} already" in tsmnet("prepare", "folder", source, dest).out
    tsmnet("prepare", "folder", source, tmp_path / "clean")
    assert contents(dest) == contents(storage_path(tmp_path / "clean"))


def drawn(names):
    names = [*map(str, names)]
    return dict(zip(names, assign_splits([Candidate(Labels(name)) for name in names]), strict=True))


@given(st.lists(st.text(min_size=1), min_size=1, max_size=9, unique=True))
def test_any_names_give_distinct_plain_keys_and_some_training_data(names):
    keys = {segment_key(key_stem(name), 0) for name in names}
    assert len(keys) == len(names) and all(re.fullmatch(r"[\w-]{1,90}", k, re.ASCII) for k in keys)
    assert "train" in drawn(names).values()


@given(st.lists(st.text(), min_size=6, max_size=60, unique=True))
def test_six_groups_leave_no_split_empty_in_any_order(names):
    assert set(drawn(names).values()) == {"train", "validation", "test"}
    assert drawn(reversed(names)) == drawn(names)


def test_splits_are_stable_and_hold_out_a_tenth():
    few, many = (drawn(range(count)) for count in (100, 5000))
    assert few.items() <= many.items()
    assert np.mean([split != "train" for split in many.values()]) == pytest.approx(0.1, abs=0.02)
