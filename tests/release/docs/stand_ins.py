"""Small stand-ins for the files that the docs name."""

import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import s3fs

from infra import services
from pipelines.data.demo import write_tunes
from pipelines.evaluate.results import Results
from pipelines.storage import storage_path
from tests.support import archives
from tests.support.audio import AUTHORS, ffmpeg, read_audio, tone, write
from tsmnet import stretch_file
from tsmnet.models.loading import BUILT_IN_FOLDER


def make_files(s3_server):
    """In the current folder, and in buckets."""
    for name in ("song.mp3", "song.wav", "song.flac", "music/a.flac", "albums/one/01.flac"):
        write(Path(name), tone(3, 44100, channels=2), 44100)
    for name in ("loops/pad_90bpm.wav", "separated/song/bass.wav", "separated/song/vocals.wav"):
        write(Path(name), tone(8 / 3, pitch=10 * len(name)))
    write(Path("take.wav"), 0.8 * np.tile(np.eye(1, 11025, 5000), 12))
    Path("beats.txt").write_text("0.23\n0.73\n1.23\n")
    for name, count in {"recordings/ann": 5, "tsmnet-demo/audio": 36}.items():
        write_tunes(Path(name), count, 0, drums=True, voice=False)
    for tune in Path("recordings/ann").iterdir():  # a promotion needs five
        write(Path("beats/drums", tune.name), read_audio(tune)[0][:, :30_000])
        clip = write(Path("clips/orchestra", tune.name), read_audio(tune)[0][:, :30_000])
        stretch_file(clip, "their-results/0.8/orchestra/", 0.8, model="wsola")
    for name in ("talk.mkv", "lecture.mp4"):
        ffmpeg("-i", "song.wav", "-f", "lavfi", "-i", "color=s=32x32:d=3", "-c:v", "mpeg4", name)
    Path("lecture.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\nHello\n")
    tracks = {"fma_metadata/tracks.csv": archives.fma_tracks_csv()}
    downloads = {
        "musicnet.tar.gz": archives.tar_gz(archives.musicnet_files()),
        "fma_large.zip": archives.zipped(archives.fma_files()),
        "fma_metadata.zip": archives.zipped(tracks),
        "vctk.zip": archives.zipped(archives.vctk_files()),
    }
    archives.upload(storage_path("."), downloads)
    for name in ("checkpoint", "checkpoints/fma", "runs/256x/model"):
        shutil.copytree(AUTHORS / "256x", name)
    shutil.copytree(AUTHORS / "1024x", "runs/1024x/model")
    shutil.copytree(BUILT_IN_FOLDER / "live", "build/weights/hybrid/best")
    for bucket in ("data", "books", "tsmnet"):
        services.make_bucket(s3_server, bucket)
    s3fs.S3FileSystem.clear_instance_cache()
    archives.upload(storage_path("s3://data"), downloads)
    book = {"list.csv": b"path,speed\na.wav,1.5", "a.wav": Path("song.wav").read_bytes()}
    archives.upload(storage_path("s3://books"), book)


def rate_the_report():
    results = Results.read(storage_path("report"))
    ratings = [{"round": 1, "id": row["id"], "rating": 3} for row in results.rows]
    saved = {"format_version": 1, "test": results.facts["test"], "rater": "a", "ratings": ratings}
    storage_path("ratings/a.json").write(json.dumps(saved).encode())


def names_for_python(monkeypatch):
    """What the examples take as given, with a sound card that plays at once and a quiet user."""

    class OutputStream:
        def __init__(self, rate, size, channels, callback):
            self.play = lambda: callback(np.empty((size, channels), "f4"), size, None, None)

        def __enter__(self):
            self.play()

        def __exit__(self, *_):
            self.play()

    card = SimpleNamespace(OutputStream=OutputStream)
    monkeypatch.setitem(sys.modules, "sounddevice", card)
    audio = tone(1, 44100, channels=2)
    return {"audio": audio, "block": audio[:, :512], "input": lambda _: ""}
