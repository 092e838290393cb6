import io
import itertools

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from pipelines.data import snapshots
from pipelines.data.corpus import Corpus
from pipelines.data.snapshots import Split
from pipelines.storage import s3, storage_path
from pipelines.train.recipe.schema import Batches
from pipelines.train.worker import crops
from pipelines.train.worker.crops import CropSource, batches
from tests.support.archives import upload
from tests.support.audio import noise, write
from tests.support.processes import contents

PLAIN = Batches(samples=256, min_gain=1, max_gain=1)


@pytest.fixture
def split(corpus, monkeypatch):
    monkeypatch.setattr(crops, "POOL_SEGMENTS", 4)  # so that a few batches cross several pools
    monkeypatch.setattr(snapshots, "SPAN_SEGMENTS", 1)
    monkeypatch.setattr(crops, "CROPS_A_SEGMENT", 2)
    return Split.of(Corpus.open(corpus), "train")


def draw(split, count, step=0, seed=0, rank=0, workers=1):
    source = CropSource(split, PLAIN, [seed], rank=rank, workers=workers)
    return np.stack(list(itertools.islice(batches([source], 3, step), count)))


@given(step=st.integers(0, 12), seed=st.integers(0, 9))
def test_a_resumed_stream_goes_on_exactly(split, step, seed):
    assert (draw(split, 3, step, seed) == draw(split, step + 3, 0, seed)[step:]).all()


def test_crops_come_from_all_of_the_split_and_nothing_else(split):
    samples = [sample for span in split.spans for sample in span.samples()]
    audio = [soundfile.read(io.BytesIO(s["flac"]), dtype="float32")[0].tobytes() for s in samples]
    origins = [
        next(index for index, whole in enumerate(audio) if crop.tobytes() in whole)
        for crop in draw(split, 100).reshape(-1, 256)
    ]
    assert len(set(origins)) == split.segments == len(samples)


def test_more_workers_than_shards_each_get_their_own_crops(split):
    single = Split(split.spans[:1])
    drawn = [draw(single, 6, rank=rank, workers=5) for rank in range(5)]
    assert len({batch.tobytes() for batches in drawn for batch in batches}) == 30


def test_storage_errors_are_retried(corpus, bucket, split, monkeypatch):
    remote = Split.of(Corpus.open(upload(bucket, contents(corpus))), "train")
    filesystem = s3.filesystem(quick=False, signed=True)
    real, calls = filesystem.cat_file, itertools.count()

    def flaky(*arguments, **options):
        if next(calls) < 3:
            raise ConnectionResetError("connection reset")
        return real(*arguments, **options)

    monkeypatch.setattr(filesystem, "cat_file", flaky)
    assert (draw(remote, 4) == draw(split, 4)).all()


def test_crops_avoid_the_padding_in_a_segment(tsmnet, tmp_path):
    write(tmp_path / "in/padded.wav", np.pad(noise(2), ((0, 0), (0, 90 * 22050))))
    tsmnet("prepare", "folder", tmp_path / "in", tmp_path / "out")
    padded = Split.of(Corpus.open(storage_path(tmp_path / "out")), "train")
    assert draw(padded, 30).any(-1).mean() > 0.95
    assert (draw(padded, 3, step=4) == draw(padded, 7)[4:]).all()
