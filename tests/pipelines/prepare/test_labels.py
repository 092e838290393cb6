import io
import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

from pipelines.data.corpus import SPLITS, Corpus
from pipelines.data.snapshots import Split
from pipelines.storage import storage_path
from pipelines.train.worker.validation import held_out
from tests.pipelines.catalog.test_data_sets import lines, parquet_file, put
from tests.support.archives import tar, tar_gz, zipped
from tests.support.audio import encoded, noise
from tests.support.clicks import MUSICNET, clicks
from tests.support.corpora import recording, recordings


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def samples(folder="out"):
    corpus = Corpus.open(storage_path(folder))
    found = (one for split in SPLITS for span in corpus.spans(split, 64) for one in span.samples())
    rows = (json.loads(one["json"]) | {"flac": one["flac"]} for one in found)
    return sorted(rows, key=lambda row: (row["source"], row["start"]))


def labels():
    return [row.get("labels") for row in samples()]


def test_every_form_gives_its_labels_and_a_changed_one_is_taken_in(tsmnet):
    parts = [
        {"audio_filepath": "d.wav", "offset": t, "duration": 1, "text": f"at {t}"}
        for t in (0.2, 1.6)
    ]
    put(
        {
            "a.parquet": parquet_file(1, text=["row"]),
            "b.tar": tar({"k.wav": recording(1), "k.json": b'{"n": 1}', "k.txt": b"tar\n"}),
        }
    )
    put({"c/metadata.csv": "Clips\nFile_Name;text\nc.wav;a, b\n", "c/c.wav": recording(2)})
    put({"d.wav": recording(3, 3), "nemo.json": lines(parts), "e.wav": recording(4), "e.json": "{"})
    said = tsmnet("prepare", "folder", "in", "out", "--segment-seconds", 2)
    assert (
        "labels are left out: e.json" in said.err and "1 file named as something other" in said.out
    )
    first = [
        {"offset": 0.2, "duration": 1, "text": "at 0.2"},
        {"offset": 1.6, "duration": 0.4, "text": "at 1.6"},
    ]
    second = [{"offset": 0, "duration": 0.6, "text": "at 1.6"}]
    assert labels() == [
        {"text": "row"},
        {"n": 1, "text": "tar"},
        {"text": "a, b"},
        {"segments": first},
        {"segments": second},
        None,
    ]
    put({"c/metadata.csv": "file_name,text\nc.wav,mended\n"})
    assert "decoded  0 now" in tsmnet("prepare", "folder", "in", "out", "--verify").out
    assert labels()[:3] == [{"text": "row"}, {"n": 1, "text": "tar"}, {"text": "mended"}]


def test_vctks_transcripts_and_musicnets_notes(tsmnet):
    speech = {"wav48_silence_trimmed/p225/p225_001_mic1.flac": clicks(format="FLAC")}
    Path("vctk.zip").write_bytes(
        zipped(speech | {"txt/p225/p225_001.txt": b"Please call Stella.\n"})
    )
    tsmnet("prepare", "vctk", "vctk.zip", "speech")
    assert samples("speech")[0]["labels"] == {"text": "Please call Stella."}
    notes = f"{MUSICNET}22050,66150,1,60,4.5,0.5,Eighth\n".encode()
    music = {
        "musicnet/train_data/1727.wav": clicks(rate=44100),
        "musicnet/train_labels/1727.csv": notes,
    }
    Path("musicnet.tar.gz").write_bytes(tar_gz(music))
    tsmnet("prepare", "musicnet", "musicnet.tar.gz", "out", "--segment-seconds", 1)
    found = [
        (note["start"], note["end"], note["note"]) for row in labels() for note in row["notes"]
    ]
    assert found == [(0.5, 1, 60), (0, 0.5, 60)]
    tsmnet("stretch", "out", "higher", "--labels", "--speed", 0.5, "--pitch", 2)
    (note,) = samples("higher")[0]["labels"]["notes"]
    assert (note["start"], note["end"], note["note"], note["score_position"]) == (1, 2, 62, "4.5")


LICENCES = [
    "Attribution 3.0",
    "Attribution-NonCommercial",
    "Attribution-No Derivative Works",
    "",
    "CC0 1.0",
]


def test_a_filter_on_fmas_licences_is_kept_and_decodes_only_what_it_takes(tsmnet):
    rows = "".join(f"{n},training,{licence},Song {n}\n" for n, licence in enumerate(LICENCES, 1))
    put({f"fma/000/00000{n}.wav": recording(n) for n in range(1, 6)})
    put({"tracks.csv": ",set,track,track\n,split,license,title\ntrack_id,,,\n" + rows})
    said = tsmnet(
        "prepare", "fma", "in/fma", "out", "--where", "License !~ noncommercial|NoDeriv"
    ).out
    assert "decoded  2 now" in said and "3 recordings that --where leaves out" in said
    assert labels() == [{"track_id": 1, "title": "Song 1"}, {"track_id": 5, "title": "Song 5"}]
    tsmnet("prepare", "fma", "in/fma", "out")
    assert len(labels()) == 2
    assert (
        "was prepared with where"
        in tsmnet("prepare", "fma", "in/fma", "out", "--where", "title~Song", status=2).err
    )


@pytest.mark.parametrize(
    ("condition", "taken"),
    [("age>=30", "12"), ("accent=Welsh|irish", "01"), ("accent!=welsh", "1"), ("age=30.0", "1")],
)
def test_a_filter_on_any_label(tsmnet, condition, taken):
    put({f"{n}.wav": recording(n) for n in range(4)})
    put({"metadata.csv": "file_name,age,accent\n0.wav,9,Welsh\n1.wav,30,Irish\n2.wav,100,\n"})
    assert (
        f"Would add {len(taken)} "
        in tsmnet("prepare", "folder", "in", "out", "--where", condition, "--dry-run").out
    )
    for counts in (f"{len(taken)} now, 0 already", f"0 now, {len(taken)} already"):
        assert counts in tsmnet("prepare", "folder", "in", "out", "--where", condition).out
    assert [row["source"] for row in samples()] == [f"{n}.wav" for n in taken]


@pytest.mark.parametrize(
    ("condition", "status", "cause"),
    [("age", 2, "write a label"), ("age>x", 2, "number"), ("x=1", 1, "every")],
)
def test_a_filter_that_makes_no_sense_is_named(tsmnet, condition, status, cause):
    put(recordings(range(1)))
    assert (
        cause in tsmnet("prepare", "folder", "in", "out", "--where", condition, status=status).err
    )


@pytest.mark.parametrize("form", ["jobs", "tar", "kaldi"])
def test_the_speeds_of_one_recording_share_a_split(tsmnet, form):
    files = {f"r{n}.wav": recording(n) for n in range(16)}
    if form == "jobs":  # whose names say nothing
        put(files, "all/first")
        for name, speed in (("second", 0.8), ("third", 1.3)):
            tsmnet("stretch", "all/first", f"all/{name}", "--speed", speed, "--model", "wsola")
    elif form == "tar":
        put({"a.tar": tar(files)})
        tsmnet(
            "stretch",
            "in",
            "all",
            "--labels",
            "--model",
            "wsola",
            "--speed",
            0.8,
            "--speed",
            1,
            "--speed",
            1.3,
        )
    else:
        marks = ("", "sp0.9-", "sp1.1-")
        put(
            {
                f"{mark}r{n}.wav": recording(3 * n + at)
                for n in range(16)
                for at, mark in enumerate(marks)
            },
            "all",
        )
    tsmnet("prepare", "folder", "all", "out")
    found = {
        (int("".join(filter(str.isdigit, r["source"].rpartition("r")[2][:2]))), r["split"])
        for r in samples()
    }
    assert (
        len(samples()) == 48 and len(found) == 16 and {split for _, split in found} == set(SPLITS)
    )


def test_stereo_is_kept_if_asked_and_trains_as_mono(tsmnet):
    stereo = noise(1, channels=2)
    put({"a.wav": encoded(stereo), "b.wav": encoded(noise(1, channels=10, seed=1))}, "in/train")
    tsmnet("prepare", "folder", "in", "out", "--channels", "keep")
    first, second = (soundfile.read(io.BytesIO(row["flac"]))[0] for row in samples())
    np.testing.assert_allclose(first.T, stereo, atol=1e-4)
    assert second.shape == (22050, 2)
    assert held_out([Split.of(Corpus.open(storage_path("out")), "train")])(2, 512).shape == (
        2,
        1,
        512,
    )
    assert "decoded  0 now" in tsmnet("prepare", "folder", "in", "out").out
    assert (
        "channels keep, not mono"
        in tsmnet("prepare", "folder", "in", "out", "--channels", "mono", status=2).err
    )
