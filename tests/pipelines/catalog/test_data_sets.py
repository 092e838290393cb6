"""`--labels`: each form is read back by its own library, and its labels point at their clicks."""

import io
import json
import os
import tarfile
import tracemalloc
from pathlib import Path

import mido
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import soundfile

from pipelines.catalog.labelled import finding
from pipelines.storage import storage_path
from tests.support.archives import tar, upload
from tests.support.clicks import (
    MAP,
    MUSICNET,
    RATE,
    SECONDS,
    TIMES,
    WAYS,
    assert_on_clicks,
    clicks,
    words,
)
from tests.support.installs import needs_full_install
from tests.support.processes import contents, kill_job, started, wait_for

TEXT = '=1+1, "quoted"  and é\nmore '
in_every_way = pytest.mark.parametrize(("options", "versions"), WAYS.values(), ids=WAYS)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("map.csv").write_text(MAP)


@pytest.fixture
def datasets(tmp_path, monkeypatch):
    module = pytest.importorskip("datasets")
    monkeypatch.setattr(module.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    return module


def put(files, folder="in"):
    upload(
        storage_path(folder), {k: v.encode() if isinstance(v, str) else v for k, v in files.items()}
    )


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def read_lines(path):
    return [*map(json.loads, Path(path).read_text().splitlines())]


def shard(keys, **more):
    members = {}
    for key in keys:
        row = {"words": words(), "duration": SECONDS, **more}
        members |= {f"{key}.flac": clicks(format="FLAC"), f"{key}.json": json.dumps(row).encode()}
        members[f"{key}.txt"] = TEXT.encode()
    return tar(members)


def parquet_file(rows, **columns):
    audio = [{"bytes": clicks(n), "path": f"{n}.wav"} for n in range(rows)]
    pq.write_table(pa.table({"audio": audio, **columns}), file := io.BytesIO(), row_group_size=8)
    return file.getvalue()


def check_row(row, audio):
    seconds = assert_on_clicks([word["start"] for word in row["words"]], audio)
    assert [word["word"] for word in row["words"]] == ["w0", "w1", "w2"]
    assert row["duration"] == pytest.approx(seconds, abs=1e-3)
    assert row["tsmnet_speed"] == pytest.approx(SECONDS / seconds, rel=1e-3)
    assert row["tsmnet_pitch"] == 0


@in_every_way
def test_an_audio_folder(tsmnet, datasets, options, versions, monkeypatch):
    rows = [
        {"file_name": f"{n}.wav", "text": TEXT, "words": words(), "duration": 2.0} for n in "01"
    ]
    for split in ("train", "test"):
        put({"metadata.jsonl": lines(rows), "0.wav": clicks(), "1.wav": clicks(1)}, f"in/{split}")
    said = tsmnet("stretch", "in", "out", "--labels", *options).err
    assert "fields: duration, words.end, words.start" in said
    # To store a path, it would import a decoder that the tests do without.
    monkeypatch.setattr(datasets.Audio, "encode_example", lambda _, path: {"path": path})
    loaded = datasets.load_dataset("audiofolder", data_dir="out")
    assert loaded.num_rows == {"train": 2 * versions, "test": 2 * versions}
    found = loaded["test"].cast_column("audio", datasets.Audio(decode=False))
    assert len({row["audio"]["path"] for row in found}) == 2 * versions
    assert [*found["tsmnet_source"]] == ["test/0.wav", "test/1.wav"] * versions
    for row in found:
        assert row["text"] == TEXT
        check_row(row, Path(row["audio"]["path"]).read_bytes())
    assert "Stretched 0 files" in tsmnet("stretch", "in", "out", "--labels", *options).out


@in_every_way
def test_a_nemo_manifest_with_parts_of_one_file(tsmnet, options, versions):
    rows = [{"audio_filepath": "wav/a.wav", "offset": t, "duration": SECONDS - t} for t in TIMES]
    rows[0] |= {"rttm_filepath": "rttm/other.rttm"}
    rows[2] |= {"audio_filepath": os.path.abspath("in/wav/a.wav")}
    rttm = "".join(f"SPEAKER x 1 {time} 0.1 <NA> <NA> s <NA> <NA>\n" for time in TIMES)
    put({"train.json": lines(rows), "wav/a.wav": clicks(), "rttm/other.rttm": rttm})
    tsmnet("stretch", "in/train.json", "out", "--labels", *options)
    found = read_lines("out/train.json")
    assert len(found) == 3 * versions
    for first, second, third in zip(*[iter(found)] * 3, strict=True):
        audio = Path("out", first["audio_filepath"])
        assert Path(third["audio_filepath"]) == audio.absolute()
        seconds = assert_on_clicks(
            [r["offset"] for r in (first, second, third)], audio.read_bytes()
        )
        assert second["offset"] + second["duration"] == pytest.approx(seconds, abs=1e-3)
        assert_on_clicks(
            Path("out", first["rttm_filepath"]).read_text().split()[3::10], audio.read_bytes()
        )


@needs_full_install
@in_every_way
def test_webdataset_tars(tsmnet, options, versions):
    import webdataset

    put({"s-0.tar": shard(["a", "dir/b"]), "s-1.tar": shard("c"), "sizes.json": "{}"})
    assert "passing over 1 file" in tsmnet("stretch", "in", "out", "--labels", *options).err
    found = list(webdataset.WebDataset("out/s-{0..1}.tar", shardshuffle=False))
    assert len({sample["__key__"] for sample in found}) == 3 * versions
    assert json.loads(found[versions]["json"])["tsmnet_source"] == "s-0.tar/dir/b"
    for sample in found:
        assert sample["txt"].decode() == TEXT
        check_row(json.loads(sample["json"]), sample["flac"])


@in_every_way
def test_parquet_in_hugging_faces_layout(tsmnet, datasets, options, versions):
    word = {"word": datasets.Value("string")} | dict.fromkeys(
        ("start", "end"), datasets.Value("float32")
    )
    kinds = {"audio": datasets.Audio(decode=False), "words": datasets.List(word)}
    kinds |= {
        "duration": datasets.Value("int64"),
        "label": datasets.ClassLabel(names=["no", "yes"]),
    }
    features = datasets.Features(kinds)
    audio = [{"bytes": clicks(n), "path": f"{n}.wav"} for n in range(2)]
    columns = {"audio": audio, "words": [words()] * 2, "duration": [SECONDS] * 2, "label": [0, 1]}
    os.makedirs("in/data")
    for split in ("train", "test"):
        pq.write_table(
            pa.table(columns, features.arrow_schema), f"in/data/{split}-00000-of-00001.parquet"
        )
    splits = [{"name": name, "num_bytes": 1, "num_examples": 2} for name in ("train", "test")]
    card = {
        "dataset_info": {"features": features._to_yaml_list(), "splits": splits},
        "license": "mit",
    }
    put({"README.md": f"---\n{json.dumps(card)}\n---\n# Title\n"})
    assert (
        "--time-field duration"
        in tsmnet("stretch", "in", "out", "--labels", *options, status=2).err
    )
    tsmnet("stretch", "in", "out", "--labels", "--time-field", "duration", *options)
    loaded = datasets.load_dataset("out")
    assert loaded.num_rows == {"train": 2 * versions, "test": 2 * versions}
    assert loaded["test"].features["label"].names == ["no", "yes"]
    assert Path("out/README.md").read_text().endswith("license: mit\n---\n# Title\n")
    found = loaded["test"].cast_column("audio", datasets.Audio(decode=False))
    assert len({row["audio"]["path"] for row in found}) == 2 * versions
    assert [*found["label"]] == [0] * versions + [1] * versions
    for row in found:
        check_row(row, row["audio"]["bytes"])


def test_parquets_other_ways_to_hold_audio_and_columns_that_python_cannot(tsmnet):
    samples = soundfile.read(io.BytesIO(clicks()))[0]
    table = pa.table(
        {
            "raw": [{"array": samples.tolist(), "sampling_rate": RATE}],
            "stems": [[clicks(1), clicks(2)]],
            "picture": [b"\x89PNG"],
            "seen": pa.array([123_456_789], pa.timestamp("ns")),
            "waits": pa.array([[{"for": 1001}]], pa.list_(pa.struct({"for": pa.duration("ns")}))),
        }
    )
    pq.write_table(table, "a.parquet")
    tsmnet("stretch", "a.parquet", "out", "--labels", "--speed", 0.5, "--pace", "speech")
    new = pq.read_table("out/a.parquet")
    kept = ["picture", "seen", "waits"]
    assert new.select(kept) == pq.read_table("a.parquet").select(kept)
    raw = np.array(new["raw"][0]["array"].as_py())
    loud = np.flatnonzero(np.abs(np.diff(raw)) > 0.5) / RATE
    for stem in new["stems"][0].as_py():
        assert assert_on_clicks(loud[np.diff(loud, prepend=-1) > 0.05], stem) == 2 * SECONDS


@needs_full_install
@in_every_way
def test_a_corpus_that_train_reads(tsmnet, options, versions):
    from pipelines.data.corpus import Corpus
    from pipelines.data.snapshots import Snapshot, Split
    from pipelines.train.worker.validation import held_out

    rows = [{"file_name": "train/a.wav", "words": words(), "duration": SECONDS}]
    put({"metadata.jsonl": lines(rows), "train/a.wav": clicks()})
    tsmnet("prepare", "folder", "in", "corpus", "--sample-rate", RATE)
    tsmnet("stretch", "corpus", "out", "--labels", *options)
    corpus = Corpus.open(storage_path("out"))
    (span,) = corpus.spans("train", 64)
    samples = span.samples()
    assert len(samples) == versions
    for sample, listed in zip(samples, corpus.manifest.to_pylist(), strict=True):
        check_row(json.loads(sample["json"])["labels"], sample["flac"])
        assert listed["samples"] == soundfile.info(io.BytesIO(sample["flac"])).frames
    assert held_out([Split.of(corpus, "train")])(2, 8192).any()
    assert (
        "written by `tsmnet stretch`"
        in tsmnet("prepare", "folder", "in", "out", "--overwrite", status=2).err
    )
    Snapshot.take(corpus.root, ["train"], storage_path("run"))
    assert (
        "reads the corpus"
        in tsmnet("stretch", "corpus", "out", "--labels", "--speed", 2, status=2).err
    )


@in_every_way
def test_label_files_beside_the_audio_and_in_folders_of_their_own(tsmnet, options, versions):
    textgrid = pytest.importorskip("praatio.textgrid")
    os.makedirs("in/grids")
    grid = textgrid.Textgrid()
    grid.addTier(textgrid.IntervalTier("words", [(t, t + 0.1, '7 "x"') for t in TIMES], 0, SECONDS))
    grid.save("in/grids/1727.TextGrid", "long_textgrid", True)
    ticks = np.diff([round(960 * time) for time in TIMES], prepend=0).tolist()
    mido.MidiFile(tracks=[mido.MidiTrack(mido.Message("note_on", time=t) for t in ticks)]).save(
        "in/1727.mid"
    )
    notes = "".join(f"{round(t * 44100)},88200,1,60,{t},1,Quarter\n" for t in TIMES)
    put(
        {
            "train_data/1727.wav": clicks(rate=44100),
            "train_data/b.wav": clicks(),
            "train_labels/1727.csv": MUSICNET + notes,
            "train_data/b.beats.txt": "".join(f"{t}\t{n + 1}\n" for n, t in enumerate(TIMES)),
            "train_data/b.lab": "".join(f"{t} {t + 0.1} C:maj\n" for t in TIMES),
            "all.ctm": "".join(f"{name} 1 {t} 0.1 w\n" for name in ("1727", "b") for t in TIMES),
            "txt/other.txt": TEXT,
        }
    )
    tsmnet("stretch", "in", "out", "--labels", *options)
    folders = [file.parent for file in Path("out").rglob("all.ctm")]
    assert len(folders) == versions
    for out in folders:
        first, second = ((out / f"train_data/{name}.wav").read_bytes() for name in ("1727", "b"))
        entries = textgrid.openTextgrid(out / "grids/1727.TextGrid", False).getTier("words").entries
        assert_on_clicks([entry.start for entry in entries], first)
        assert {entry.label for entry in entries} == {'7 "x"'}
        played = [(m.time, m.type) for m in mido.MidiFile(out / "1727.mid")]
        assert_on_clicks(
            np.cumsum([t for t, _ in played])[[k == "note_on" for _, k in played]], first
        )
        table = np.genfromtxt(out / "train_labels/1727.csv", delimiter=",", names=True)
        assert_on_clicks(table["start_time"] / 44100, first)
        assert tuple(table["start_beat"]) == TIMES
        starts = (out / "all.ctm").read_text().split()[2::5]
        assert_on_clicks(starts[:3], first)
        assert_on_clicks(starts[3:], second)
        assert_on_clicks((out / "train_data/b.beats.txt").read_text().split()[::2], second)
        assert_on_clicks((out / "train_data/b.lab").read_text().split()[::3], second)
        assert (out / "txt/other.txt").read_text() == TEXT


def test_a_pitch_shift_transposes_chords_or_is_refused_before_any_work(tsmnet):
    put({"a.wav": clicks(), "a.lab": "0.0 1.0 A:min\n"})
    assert "a.lab" in tsmnet("stretch", "in", "out", "--labels", "--pitch", 0.5, status=2).err
    assert not Path("out").exists()
    tsmnet("stretch", "in", "out", "--labels", "--pitch", 3)
    assert Path("out/a.lab").read_text() == "0.000 1.000 C:min\n"


@pytest.mark.parametrize(
    "listing",
    [
        'file_name,text,duration\na.wav,"x, y",2.0\n',
        "My clips\r\n\r\nFile_Name;text;duration\r\n\r\na.wav;x, y;2,0\r\n;;\r\n".encode("utf-16"),
        '\ufefffile_name\ttext\tduration\n.\\a.wav\t"x, y"\t2\n',
    ],
)
def test_a_listing_as_people_save_it_comes_out_clean(tsmnet, listing):
    put({"metadata.csv": listing, "a.wav": clicks()})
    tsmnet("stretch", "in", "out", "--labels", "--speed", 2)
    header = "file_name,text,duration,tsmnet_source,tsmnet_speed,tsmnet_pitch\n"
    assert Path("out/metadata.csv").read_text() == header + 'a.wav,"x, y",1.0,a.wav,2.0,0.0\n'


def test_a_doubtful_field_stops_the_job_and_one_that_the_scan_missed_its_shard(tsmnet, monkeypatch):
    put({"a.tar": shard("a"), "b.tar": shard("b", onset=0.5)})
    command = ["stretch", "in", "out", "--labels", "--speed", 2]
    assert "onset (0.5 in b.tar/b)" in tsmnet(*command, status=2).err
    assert not Path("out").exists()
    monkeypatch.setattr(finding, "SCANNED_SHARDS", 1)
    assert "--time-field onset" in tsmnet(*command, status=1).err
    assert not Path("out/b.tar").exists()
    for flag, onset in (("--time-field", 0.25), ("--keep-field", 0.5)):
        tsmnet(*command, flag, "onset")
        with tarfile.open("out/b.tar") as archive:
            assert json.load(archive.extractfile("b_sp2.json"))["onset"] == onset


def test_bad_rows_are_named_and_skipped_and_a_mended_one_comes_back(tsmnet):
    rows = lines({"file_name": name} for name in ("a.wav", "bad.wav", "gone.wav")) + "{oops\n"
    put({"metadata.jsonl": rows, "a.wav": clicks(), "bad.wav": b"no audio" * 99})
    put(
        {
            "s.tar": tar(
                {
                    "a.wav": clicks(),
                    "b.wav": b"x" * 999,
                    "c.json": b"{}",
                    "d.wav": clicks(),
                    "d.json": b"{",
                }
            )
        }
    )
    command = ["stretch", "in", "out", "--labels", "--speed", 2]
    said = tsmnet(*command, status=1).err
    assert all(
        name in said for name in ("bad.wav", "gone.wav", "line 4", "s.tar/b", "s.tar/c", "s.tar/d")
    )
    assert [row["file_name"] for row in read_lines("out/metadata.jsonl")] == ["a.wav"]
    with tarfile.open("out/s.tar") as archive:
        assert archive.getnames() == ["a_sp2.wav", "a_sp2.json"]
    assert len(tsmnet("status", "out", "--list", "incomplete").out.splitlines()) == 4
    put({"bad.wav": clicks(), "gone.wav": clicks()})
    assert "4 items failed" in tsmnet(*command, status=1).err
    assert len(read_lines("out/metadata.jsonl")) == 3
    tsmnet(*command, "--max-rejects", 0.5)


def test_labels_never_fall_out_of_step_and_an_edited_listing_stays(tsmnet):
    put({"metadata.csv": "file_name,text\na.wav,old\n", "a.wav": clicks()})
    assert "--labels takes along" in tsmnet("stretch", "in", "out", "--speed", 2).err
    assert "others  1 up to date" in tsmnet("stretch", "in", "out", "--speed", 2, "--labels").out
    assert "holds labels" in tsmnet("stretch", "in", "out", "--speed", 3, status=2).err
    put({"metadata.csv": "file_name,text\na.wav,newer\n"})
    assert "Stretched 1 file " in tsmnet("stretch", "in", "out", "--speed", 2, "--labels").out
    assert "newer" in Path("out/metadata.csv").read_text()
    Path("out/metadata.csv").write_text("mine")
    assert "--overwrite" in tsmnet("stretch", "in", "out", "--speed", 3, "--labels", status=1).err
    assert Path("out/metadata.csv").read_text() == "mine"


@pytest.mark.parametrize("ending", ["tar.gz", "tar.zst", "tbz2", "tar.xz"])
def test_a_packed_tar_stays_packed_and_a_cut_one_fails_alone(tsmnet, ending):
    from pipelines.data.archives import tar_samples, tar_writer

    os.mkdir("in")
    with tar_writer(Path(f"in/a.{ending}"), f"a.{ending}") as add:
        add("a.wav", clicks())
    put({f"cut.{ending}": Path(f"in/a.{ending}").read_bytes()[:-200]})
    said = tsmnet("stretch", "in", "out", "--labels", "--speed", 2, status=1).err
    assert f"in/cut.{ending} is damaged" in said
    assert Path(f"out/a.{ending}").read_bytes()[:3] == Path(f"in/a.{ending}").read_bytes()[:3]
    assert [key for key, _ in tar_samples(storage_path(f"out/a.{ending}"))] == ["a_sp2"]


@pytest.mark.parametrize(
    "make", [lambda n: shard(map(str, range(n))), parquet_file], ids=["tar", "parquet"]
)
@pytest.mark.full
def test_a_shard_ten_times_the_size_takes_no_more_memory(tsmnet, make, request):
    peaks, name = [], f"a.{request.node.callspec.id}"
    for rows in (1, 48, 480):
        put({name: make(rows)}, f"in{rows}")
        tracemalloc.start()
        tsmnet("stretch", f"in{rows}", f"out{rows}", "--labels", "--speed", 1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 3e6


@pytest.mark.full
def test_a_job_on_s3_that_is_killed_on_threads_resumes_on_ray(tsmnet, bucket, ray_cluster):
    files = {f"{n}.tar": shard("abcdef") for n in range(3)}
    files |= {f"{n}.parquet": parquet_file(6, words=[words()] * 6) for n in range(3)}
    upload(bucket / "in", files | {"a.wav": clicks(), "metadata.csv": b"file_name\na.wav"})
    options = ["--labels", "--speed", 0.9, "--speed", 1.1]
    tsmnet("stretch", bucket / "in", bucket / "clean", *options, "--executor", "threads")
    alone = ["--executor", "threads", "--workers", 1]
    with started("stretch", bucket / "in", bucket / "out", *options, *alone) as job:
        wait_for(lambda: (bucket / "out/0.tar").stat(), "a shard", alive=job)
        kill_job(job)
    assert not (bucket / "out/2.tar").stat()
    assert not (bucket / "out/metadata.csv").stat()
    tsmnet("stretch", bucket / "in", bucket / "out", *options, "--executor", "ray")
    assert contents(bucket / "out") == contents(bucket / "clean")
