import io
import re
import sys
from pathlib import Path

import pytest
import soundfile

from pipelines.storage import storage_path
from pipelines.storage.tables import read_table
from tests.support.archives import upload
from tests.support.audio import encoded, mp3, noise, tone
from tests.support.installs import IS_LIGHT, needs_full_install
from tests.support.processes import contents, kill_job, output_of, started, wait_for

FAST = ("--speed", 2, "--model", "wsola")
SONGS = [
    "-a b.c.WAV",
    "Album {1,2} [live]/01 - 曲.wav",
    "Album {1,2} [live]/песня.flac",
    "no suffix",
]


def ledger(dest):
    return {row["output"]: row for row in read_table(dest / ".tsmnet/ledger.parquet").to_pylist()}


def tracked(summary):
    from pipelines.tracking import runs

    run = runs.client().get_run(re.search(r"run (\w+)", summary)[1])
    return run.data.metrics["done"], run.data.metrics["failed"], run.info.status


def stamps(dest):
    return {entry.name: entry.stamp for entry in dest.walk()}


def test_a_library_as_it_is(tsmnet, anywhere):
    files = {name: encoded(tone(), format="FLAC" if "flac" in name else "WAV") for name in SONGS}
    junk = {"cover.jpg": b"x", ".hidden.wav": b"x", "LICENSE": b"words", "broken.mp3": b"<html>"}
    source, dest = upload(anywhere, files | junk), anywhere / "fast"
    assert "Would write 6 files" in tsmnet("stretch", source, dest, *FAST, "--dry-run").out
    assert not list(dest.walk(hidden=True))
    first = tsmnet("stretch", source, dest, *FAST, status=1)
    assert "broken.mp3: not audio" in first.err
    assert {
        n: soundfile.info(io.BytesIO(c)).duration for n, c in contents(dest).items()
    } == dict.fromkeys(SONGS, 0.5)
    statuses = {name: row["status"] for name, row in ledger(dest).items()}
    assert statuses == dict.fromkeys(SONGS, "done") | {"broken.mp3": "failed", "LICENSE": "skipped"}
    assert IS_LIGHT or tracked(first.out) == (4, 1, "FAILED")

    before = stamps(dest)
    upload(source, {"broken.mp3": mp3(tone(1, 44100)), SONGS[0]: encoded(tone(3))})
    dest.delete([SONGS[1]])
    assert "Stretched 3 files" in tsmnet("stretch", source, dest, *FAST).out
    assert ledger(dest)[SONGS[0]]["output_seconds"] == 1.5
    assert all(stamps(dest)[name] == before[name] for name in SONGS[2:])
    assert "Stretched 0 files" in tsmnet("stretch", source, dest, *FAST).out


def test_files_that_are_not_ours_need_overwrite_and_collisions_stop_the_job(tsmnet, tmp_path):
    source = upload(
        storage_path(tmp_path / "in"),
        {"a.wav": encoded(tone()), "a.flac": encoded(tone(), format="FLAC")},
    )
    dest = upload(storage_path(tmp_path / "out"), {"a.wav": b"mine"})
    assert (
        "would both be written to a.mp3"
        in tsmnet("stretch", source, dest, *FAST, "--format", "mp3", status=2).err
    )
    assert "source folder itself" in tsmnet("stretch", source, source, *FAST, status=2).err
    assert "a.wav exists" in tsmnet("stretch", source, dest, *FAST, status=1).err
    assert (dest / "a.wav").read() == b"mine" and (dest / "a.flac").stat()
    tsmnet("stretch", source, dest, "--speed", 4, "--model", "wsola", "--overwrite")
    assert {row["output_seconds"] for row in ledger(dest).values()} == {5512 / 22050}


def test_a_manifest_with_its_own_speeds_and_outputs(tsmnet, anywhere):
    rows = b"path;speed;output\na.wav;0,5;slow/a.flac\na.wav;;\nmissing.wav;1\n"
    upload(anywhere, {"a.wav": encoded(tone()), "list.csv": rows})
    assert (
        "missing.wav: no such file (line 4)"
        in tsmnet("stretch", anywhere / "list.csv", anywhere / "out", *FAST, status=1).err
    )
    outputs = {n: soundfile.info(io.BytesIO(c)) for n, c in contents(anywhere / "out").items()}
    assert {n: (i.format, i.duration) for n, i in outputs.items()} == {
        "slow/a.flac": ("FLAC", 2),
        "a.wav": ("WAV", 0.5),
    }


@needs_full_install
def test_a_killed_job_leaves_no_partial_output_and_repeats_nothing(tsmnet, anywhere, ray_cluster):
    song = encoded(noise(20, 44100), 44100)
    source, dest = upload(anywhere / "in", {f"{n}.wav": song for n in range(24)}), anywhere / "out"
    with started("stretch", source, dest, *FAST, "--workers", 1, RAY_ADDRESS=ray_cluster) as job:
        wait_for(lambda: len(stamps(dest)) >= 3, "some outputs", alive=job)
        kill_job(job)
    survivors = contents(dest)
    assert len(survivors) < 24
    tsmnet("stretch", source, dest, *FAST)
    assert len(contents(dest)) == 24 and len({*contents(dest).values(), *survivors.values()}) == 1
    serials = [row["serial"] for row in ledger(dest).values()]
    # A kill between publishing a file and recording it costs that one file.
    assert len(survivors) - serials.count(min(serials)) in (0, 1)
    assert [e.name for e in (dest / ".tsmnet").walk(hidden=True)] == [
        "ledger.parquet",
        "outcome.json",
    ]


@needs_full_install
@pytest.mark.full
def test_workers_ignore_the_modules_of_the_users_folder(tmp_path, ray_cluster, monkeypatch):
    upload(storage_path(tmp_path), {"in/a.wav": encoded(tone()), "pipelines/__init__.py": b"1 / 0"})
    monkeypatch.chdir(tmp_path)
    script = Path(sys.executable).with_name("tsmnet")
    with started("stretch", "in", "out", *FAST, command=[script], RAY_ADDRESS=ray_cluster) as job:
        assert job.wait(180) == 0, output_of(job)
    assert soundfile.info(tmp_path / "out/a.wav").duration == 0.5
