"""Held-out audio stays held out, and nothing that holds audio is a dead end."""

import io
import shutil
import tarfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipelines.data.sketches import alike, sketch
from pipelines.prepare.source.layouts import Labels
from pipelines.prepare.source.splits import Candidate, assign_splits, named_split, pairs_sharing
from pipelines.storage import storage_path
from tests.pipelines.prepare.test_archives import parquet
from tests.support.archives import tar, upload, zipped
from tests.support.audio import FIXTURES, encoded, ffmpeg, noise, read_audio, write
from tests.support.corpora import fingerprint, recording, recordings, rows
from tests.support.loops import sample

TEST_NAMES = "eval eval_segments clean_testset_wav dev-test-a FSD50K.eval_audio TestData held-out"


def test_copies_stay_in_one_split_also_across_sources_and_empty_splits_are_named(prepare):
    warnings = prepare(recordings([7] * 40)).err
    assert "the test split is empty" in warnings and "the validation split is empty" in warnings
    prepare({"test/again.wav": recording(7)}, "--append", source="more")
    assert set(prepare.splits().values()) == {"train"}


def test_a_data_sets_own_splits_are_kept_also_when_another_source_is_added(prepare):
    cells = [{"bytes": recording(n), "path": f"{n}.wav"} for n in range(10)]
    files = {"data/test-00000-of-00001.parquet": parquet(audio=cells)}
    files |= recordings(range(10, 50), "train/") | {"dev.tar": tar(recordings([50], "ann/"))}
    assert "folder   dev.tar: 1 to validation" in prepare(files).out
    prepare(recordings([60]), "--append", source="more")
    found = {(name.partition("/")[0], split) for name, split in prepare.splits().items()}
    assert found > {("data", "test"), ("train", "train"), ("dev.tar", "validation")}
    assert len(found) == 4


@pytest.mark.parametrize(
    ("path", "split"),
    [
        ("LibriSpeech/dev-clean/84/1.flac", "dev"),
        *((f"{name}/1.wav", "test") for name in TEST_NAMES.split()),
        *((f"a/{name}/1.wav", "validation") for name in ("nsynth-valid", "Validation set", "val2")),
        *((f"{name}/1.wav", "train") for name in ("clean_trainset_28spk_wav", "dev-train-a")),
        *(
            (f"{name}/1.wav", None)
            for name in ("contest", "latest", "festival", "train_test_split")
        ),
        ("Night_Train/test/1.wav", "test"),
        ("TEST/train/1.wav", "test"),
        ("train-000.tar/1.wav", "train"),
        ("test.wav", None),
        ("train whistles/1.wav", None),
        ("devotion/1.wav", None),
    ],
)
def test_what_counts_as_a_splits_name(path, split):
    assert (named_split(path) or [None])[0] == split


@given(st.lists(st.tuples(st.integers(0, 25), st.integers(0, 60)), min_size=1, max_size=60))
def test_no_audio_and_no_group_is_in_two_splits_whatever_the_order(pairs):
    def assigned(pairs):
        copies = pairs_sharing((sound, at) for at, (sound, _) in enumerate(pairs))
        splits = assign_splits([Candidate(Labels(str(group))) for _, group in pairs], copies)
        return dict(zip(pairs, splits, strict=True))

    splits = assigned(pairs)
    assert splits == assigned(pairs[::-1]) and "train" in splits.values()
    for side in (0, 1):
        assert len({(p[side], splits[p]) for p in pairs}) == len({p[side] for p in pairs})


def test_a_renamed_recording_keeps_its_split_and_a_replaced_one_follows_its_audio(
    prepare, tmp_path
):
    prepare(recordings(range(8)))
    names = {split: name for name, split in prepare.splits().items()}
    (tmp_path / "source" / names["test"]).rename(tmp_path / "source/renamed.wav")
    prepare({names["validation"]: (tmp_path / "source" / names["train"]).read_bytes()})
    assert [prepare.splits()[n] for n in ("renamed.wav", names["validation"])] == ["test", "train"]


def test_a_held_out_recording_takes_its_copy_out_of_training(prepare):
    prepare(recordings(range(5), "train/") | recordings([0], "eval/") | recordings([9], "val/"))
    assert prepare.splits()["train/0.wav"] == prepare.splits()["eval/0.wav"] == "test"


def test_a_data_set_of_only_dev_and_eval_trains_on_dev_and_validates_on_some_of_it(prepare):
    prepare(recordings(range(8), "x.dev_audio/") | recordings([8, 9], "x.eval_audio/"))
    assert sorted(prepare.splits().values()) == ["test"] * 2 + ["train"] * 7 + ["validation"]


def test_a_source_that_is_added_under_a_held_out_name_is_held_out(prepare):
    prepare(recordings([0]))
    prepare(recordings(range(1, 9), "a/"), "--append", source="test-clean")
    assert list(prepare.splits().values()).count("test") == 8


def test_a_zip_from_windows_gives_the_same_corpus(prepare):
    files = recordings(range(4), "set\\train\\") | recordings(range(4, 8), "set\\test\\")
    prepare({"a.zip": zipped(files)})
    assert {prepare.splits()[f"a.zip/set/test/{n}.wav"] for n in range(4)} == {"test"}


def test_a_recording_with_audio_of_two_splits_is_in_neither(prepare, tmp_path):
    sounds = [noise(1, seed=seed) for seed in (1, 2)]
    files = {"train/a.wav": encoded(sounds[0]), "test/b.wav": encoded(sounds[1])}
    prepare(files, "--segment-seconds", 1)
    assert (
        "1 in two splits"
        in prepare({"c.wav": encoded(np.hstack(sounds))}, "--max-rejects", 0.5).out
    )
    assert prepare.splits() == {"train/a.wav": "train", "test/b.wav": "test"}


@pytest.mark.parametrize("version", ["v1", "v2", "v3"])
def test_a_stored_corpus_keeps_its_splits_and_its_copies_follow_them(prepare, tmp_path, version):
    corpus = shutil.copytree(FIXTURES / "formats" / version / "corpus", tmp_path / "corpus")
    before, old = rows(corpus), fingerprint(corpus)
    row = next(row for row in before if row["split"] == "train" and row["start"] == 0)
    flac = tmp_path / "a.flac"
    flac.write_bytes((corpus / row["shard"]).read_bytes()[row["offset"] :][: row["size"]])
    mp3 = ffmpeg("-i", flac, tmp_path / "a.mp3").read_bytes()
    copies = {f"copy{number}.mp3": mp3 for number in range(30)}
    prepare(copies, "--append")
    assert {prepare.splits()[name] for name in copies} == {"train"}
    assert {(r["key"], r["split"]) for r in before} < {(r["key"], r["split"]) for r in rows(corpus)}
    assert fingerprint(corpus) != old


def test_other_encodings_of_real_sounds_are_alike_and_other_sounds_are_not(tmp_path):
    names = ["loop_amen", "ambi_choir", "guit_em9", "guit_e_fifths", "tabla_ghe1", "tabla_ghe2"]
    sketches = []
    for name in names:
        audio, rate = sample(name)
        file = write(tmp_path / "a.flac", audio[:, : 3 * rate], rate)
        mp3 = ffmpeg("-i", file, "-b:a", "64k", "-write_xing", 0, tmp_path / "a.mp3")
        opus = ffmpeg("-i", file, "-af", "volume=0.3", "-b:a", "48k", tmp_path / "a.opus")
        sketches += [sketch(a.mean(0), r) for a, r in map(read_audio, (file, mp3, opus))]
    time = np.arange(16000) / 8000
    for slope in (1, 2, 3):  # three instruments on one note
        note = sum(np.sin(2 * np.pi * 220 * k * time) / k**slope for k in range(1, 8))
        sketches.append(sketch((0.2 * note).astype("f4"), 8000))
    sketches += [np.random.default_rng(seed).bytes(len(sketches[0])) for seed in range(3000)]
    found = {frozenset(pair) for pair in alike(sketches)}
    pairs = ((0, 1), (0, 2), (1, 2))
    assert found == {frozenset((at + a, at + b)) for at in range(0, 18, 3) for a, b in pairs}


FILES = st.tuples(
    st.integers(0, 11),
    st.sampled_from(["WAV", "FLAC", "MP3", "OGG", "text"]),
    st.sampled_from(["", "a/", "b/", "train/", "eval/", "x-valid/"]),
    st.sampled_from(["", "pack.zip", "pack.tar"]),
)


@settings(max_examples=6)
@given(
    sources=st.lists(st.lists(FILES, min_size=3, max_size=14), min_size=1, max_size=3),
    by=st.sampled_from(["file", "folder"]),
)
def test_in_any_trees_no_recording_is_in_two_splits_or_unaccounted_for(
    tsmnet, tmp_path_factory, sources, by
):
    root, sounds, earlier = tmp_path_factory.mktemp("trees"), {}, {}
    for number, drawn in enumerate(sources):
        packs = {"": {"first.wav": recording(99)}, "pack.zip": {}, "pack.tar": {}}
        sounds[number, "first.wav"] = 99
        for at, (seed, kind, folder, pack) in enumerate(drawn):
            name = f"{folder}{at}.{kind.lower()}"
            is_text = kind == "text"
            packs[pack][name] = (
                b"words " * 99 if is_text else encoded(noise(1, seed=seed), format=kind)
            )
            sounds |= {} if is_text else {(number, f"{pack}/{name}".lstrip("/")): seed}
        files = packs[""] | {
            "pack.zip": zipped(packs["pack.zip"]),
            "pack.tar": tar(packs["pack.tar"]),
        }
        source = upload(storage_path(root / str(number)), files)
        told = tsmnet("prepare", "folder", source, root / "out", "--append", "--group-by", by).out
        texts = sum(kind == "text" for _, kind, *_ in drawn)
        assert (f"skipped  {texts} file" in told) == bool(texts)
        splits = {(row["origin"], row["source"]): row["split"] for row in rows(root / "out")}
        assert splits.keys() == sounds.keys() and earlier.items() <= splits.items()
        assert len({(sounds[key], split) for key, split in splits.items()}) == len(
            {*sounds.values()}
        )
        earlier = splits


def test_a_tar_may_hold_a_name_twice(prepare):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for seed in (1, 1, 2):
            member = tarfile.TarInfo("a.wav")
            member.size = len(recording(seed))
            archive.addfile(member, io.BytesIO(recording(seed)))
    prepare({"x.tar": buffer.getvalue()})
    assert prepare.splits().keys() == {"x.tar/a.wav", "x.tar/a~2.wav"}


def test_members_and_cells_are_known_by_their_content(prepare):
    lists = [[{"bytes": recording(n), "path": None} for n in (4, 5)], []]
    prepare(
        {
            "a.tar": tar({"x.wav.data": recording(1), "k.audio": recording(2), "k.cls": b"3"}),
            "b.zip": zipped({"clip": recording(3), "LICENSE": b"words"}),
            "c.parquet": parquet(takes=lists, blob=[recording(6), b"no sound"]),
        }
    )
    assert len(prepare.splits()) == 6 and "a.tar/k.audio.wav" in prepare.splits()


def test_a_rerun_inherits_the_settings_and_no_refusal_offers_to_overwrite(prepare, tmp_path):
    prepare(recordings([1], "a/"), "--sample-rate", 8000, "--group-by", "folder")
    refusals = [
        prepare(recordings([2], "b/"), source="more", status=2).err,
        prepare({}, "--append", "--sample-rate", 22050, source="more", status=2).err,
    ]
    assert "--overwrite" not in "".join(refusals) and "sample_rate 8000" in refusals[1]
    prepare({}, "--append", source="more")
    stored = {(row["sample_rate"], row["speaker"]) for row in rows(tmp_path / "corpus")}
    assert stored == {(8000, "a"), (8000, "b")}
