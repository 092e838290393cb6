"""What keeps a listening test blind, its ratings valid, and the timings steady."""

import json
import os
import shutil
import time

from pipelines.evaluate.clips import Excerpt
from pipelines.evaluate.ratings import merge_ratings
from pipelines.evaluate.results import Results
from pipelines.evaluate.systems import System
from pipelines.evaluate.worker import EvaluationWorker
from pipelines.storage import storage_path
from tests.support.audio import tone, write


def ratings_file(file, results, grade):
    ratings = [{"round": 0, "id": row["id"], "rating": grade} for row in results.rows]
    saved = {"format_version": 1, "test": results.facts["test"], "rater": "a", "ratings": ratings}
    file.write_text(json.dumps(saved))
    return file


def test_the_files_times_tell_only_the_order_of_their_salted_names(report):
    files = sorted((report / "listening/audio").iterdir())
    for stamp in ("st_mtime_ns", "st_ctime_ns"):
        times = [getattr(file.stat(), stamp) for file in files]
        assert times == sorted(times)


def test_of_an_earlier_releases_files_the_later_download_counts(report, tmp_path):
    results = Results.read(storage_path(report))
    ratings_file(tmp_path / "ratings-a (1).json", results, 5)
    ratings_file(tmp_path / "ratings-a.json", results, 1)
    assert {row["rating"] for row in merge_ratings(results, [storage_path(tmp_path)]).rows} == {5}


def test_ratings_follow_the_sound_and_not_its_files_times(tsmnet, tmp_path):
    clip, theirs = (write(tmp_path / name, tone()) for name in ("in/a.wav", "theirs/1/a.wav"))
    words = ["evaluate", clip.parent, "--outputs", f"t={tmp_path / 'theirs'}", "--speed", 1]
    tsmnet(*words, "--out", report := tmp_path / "report")
    first = clip.stat()
    saved = ratings_file(tmp_path / "a.json", Results.read(storage_path(report)), 4)
    for file in (clip, theirs):
        os.utime(file, (1e9, 1e9))
    tsmnet(*words, "--out", report)
    assert "from 1 rating" in tsmnet("mos", report, saved).out
    shutil.copy(write(tmp_path / "other.wav", -tone()), clip)
    os.utime(clip, ns=(first.st_atime_ns, first.st_mtime_ns))
    tsmnet(*words, "--out", report)
    assert "no ratings" in tsmnet("mos", report, saved, status=2).err


def test_no_timing_has_a_first_calls_cost(monkeypatch):
    clock, seen = [0.0], set()

    def stretch(audio, speed, rate):
        kind = (speed > 1, rate, len(audio), audio.shape[1] > rate / 2)
        clock[0] += 1 if kind in seen else 100
        seen.add(kind)
        return audio

    monkeypatch.setattr(System, "start", lambda *_: stretch)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    worker = EvaluationWorker([System("a", "")], 1, None, None, "cpu")
    for speed, rate in ((0.5, 8000), (2, 8000), (2, 16000), (0.5, 8000)):
        _, facts = worker._stretch("a", Excerpt(tone(1, rate), rate, 0, rate), speed)
        assert facts == {"ms_per_second": 1000}
