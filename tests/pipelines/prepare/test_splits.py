"""Held-out audio stays held out, and nothing that holds audio is a dead end."""

import io
import json
import tarfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipelines.prepare.source.layouts import Labels
from pipelines.prepare.source.splits import assign_splits, find_copies, named_split
from pipelines.storage import storage_path
from tests.pipelines.prepare.test_archives import parquet
from tests.support.archives import tar, upload, zipped
from tests.support.corpora import recording, recordings, rows


@pytest.fixture
def prepare(tsmnet, tmp_path):

    def run(files, *words, source="source", status=0):
        upload(storage_path(tmp_path / source), files)
        places = tmp_path / source, tmp_path / "corpus"
        return tsmnet("prepare", "folder", *places, *words, status=status)

    run.splits = lambda: {row["source"]: row["split"] for row in rows(tmp_path / "corpus")}
    return run


def test_copies_stay_in_one_split_also_across_sources_and_empty_splits_are_named(prepare):
    warnings = prepare(recordings([7] * 40)).err
    assert "the test split is empty" in warnings and "the validation split is empty" in warnings
    prepare({"test/again.wav": recording(7)}, "--append", source="more")
    assert set(prepare.splits().values()) == {"train"}


def test_a_data_sets_own_splits_are_kept_also_when_another_source_is_added(prepare):
    cells = [{"bytes": recording(n), "path": f"{n}.wav"} for n in range(10)]
    files = {"data/test-00000-of-00001.parquet": parquet(audio=cells)}
    files |= recordings(range(10, 50), "train/") | {"dev.tar": tar(recordings([50], "ann/"))}
    prepare(files)
    prepare(recordings([60]), "--append", source="more")
    found = {(name.partition("/")[0], split) for name, split in prepare.splits().items()}
    assert found > {("data", "test"), ("train", "train"), ("dev.tar", "validation")}
    assert len(found) == 4


@pytest.mark.parametrize(
    ("path", "split"),
    [
        ("LibriSpeech/dev-clean/84/1.flac", "validation"),
        ("TEST/train/1.wav", "test"),
        ("train-000.tar/1.wav", "train"),
        ("test.wav", None),
        ("train whistles/1.wav", None),
        ("devotion/1.wav", None),
    ],
)
def test_what_counts_as_a_splits_name(path, split):
    assert named_split(path) == split


@given(st.lists(st.tuples(st.integers(0, 25), st.integers(0, 60)), min_size=1, max_size=60))
def test_no_audio_is_in_two_splits_whatever_the_order(pairs):
    def assigned(pairs):
        sounds = [(str(digest), str(group)) for digest, group in pairs]
        return assign_splits([Labels(group) for _, group in sounds], find_copies(sounds), fill=True)

    splits = assigned(pairs)
    assert splits == assigned(pairs[::-1]) and "train" in splits.values()
    assert len({(d, splits[str(group)]) for d, group in pairs}) == len({d for d, _ in pairs})


def test_a_corpus_of_an_earlier_release_keeps_its_splits_and_warns(prepare, tmp_path):
    prepare(recordings([1]))
    state = json.loads((file := tmp_path / "corpus/corpus.json").read_text())
    del state["guards_splits"]
    file.write_text(json.dumps(state))
    warnings = prepare(recordings([7] * 40, "test/")).err
    assert len(set(prepare.splits().values())) > 1
    assert "in more than one split" in warnings and "outside the named split" in warnings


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
