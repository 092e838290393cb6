"""An endless stream of random crops. Crop number n is a pure function of the seed and n.

So the step is the whole data position: nothing else has to be saved to resume exactly.
"""

import io
import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import soundfile
import soxr
import torch

from pipelines.data.corpus import SILENCE, Span
from pipelines.data.segmenter import mono_of
from pipelines.data.snapshots import Split
from pipelines.train.recipe.schema import Batches
from tsmnet.arrays import Audio
from tsmnet.errors import TsmnetError, first_line
from tsmnet.training.learner import Learner, StepContext, each_tensor

POOL_SEGMENTS = 256  # held in memory as FLAC, about 200 MB, and the next pool besides
CROPS_A_SEGMENT = 16  # more would read less, and repeat recordings more closely
DRAWS_FOR_SOUND = 100


@dataclass(frozen=True)
class _Segment:
    flac: bytes
    samples: int
    sample_rate: int
    origin: str


class CropSource:
    """Workers take turns at an endless, reshuffled sequence of pools of spans.

    With fewer spans than workers they share spans, and still draw different crops.
    """

    def __init__(
        self,
        split: Split,
        batch: Batches,
        seed: Sequence[int],
        *,
        rank: int = 0,
        workers: int = 1,
        sample_rate: int | None = None,
    ) -> None:
        """Crops are resampled to `sample_rate`, if the corpus has another."""
        self._sample_rate = sample_rate
        self._spans = split.spans
        self._batch = batch
        self._seed = tuple(seed)
        self._rank = rank
        self._workers = workers
        average = split.segments / len(split.spans)
        self._spans_a_pool = min(len(split.spans), math.ceil(POOL_SEGMENTS / average))
        self._crops_a_pool = CROPS_A_SEGMENT * POOL_SEGMENTS
        self._reader = ThreadPoolExecutor(2, "shards")
        self._loading: dict[int, Future[list[_Segment]]] = {}
        self._turn = -1

    def crop(self, number: int) -> Audio:
        turn, index = divmod(number, self._crops_a_pool)
        if turn != self._turn:
            self._enter(turn)
        if index == self._crops_a_pool // 2:
            self._load(self._pool_spans(turn + 1))
        audio = self._cut(self._choices[index], self._places[index])
        if _is_silent(audio):
            audio = self._draw_sound(number)
        return audio * self._gains[index]

    def _draw_sound(self, number: int) -> Audio:
        """A segment can be mostly padding, from which a model learns nothing."""
        random = np.random.default_rng([*self._seed, 2, self._rank, number])
        for choice in random.choice(self._choices, DRAWS_FOR_SOUND):
            audio = self._cut(choice, random.random())
            if not _is_silent(audio):
                break
        return audio

    def _cut(self, choice: int, place: float) -> Audio:
        segment = self._segments[choice]
        wanted_rate = self._sample_rate or segment.sample_rate
        size = math.ceil(self._batch.samples * segment.sample_rate / wanted_rate)
        start = int(place * (max(0, segment.samples - size) + 1))
        try:
            audio, _ = soundfile.read(
                io.BytesIO(segment.flac), size, start, dtype="float32", always_2d=True, fill_value=0
            )
        except soundfile.SoundFileError as error:
            raise TsmnetError(f"{segment.origin} is damaged: {first_line(error)}") from None
        audio = mono_of(audio)
        if wanted_rate != segment.sample_rate:
            audio = soxr.resample(audio, segment.sample_rate, wanted_rate)[: self._batch.samples]
        return np.asarray(audio)

    def _enter(self, turn: int) -> None:
        spans = self._pool_spans(turn)
        self._load(spans)
        self._loading = {span: self._loading[span] for span in spans}
        self._segments = [segment for span in spans for segment in self._loading[span].result()]
        random = np.random.default_rng([*self._seed, 1, turn * self._workers + self._rank])
        lengths = np.array([s.samples for s in self._segments])
        count = self._crops_a_pool
        self._choices = random.choice(len(lengths), count, p=lengths / lengths.sum())
        self._places = random.random(count)
        self._gains = random.uniform(self._batch.min_gain, self._batch.max_gain, count).astype("f4")
        self._turn = turn

    def _pool_spans(self, turn: int) -> list[int]:
        first = (turn * self._workers + self._rank) * self._spans_a_pool
        spans = []
        for position in range(first, first + self._spans_a_pool):
            epoch, index = divmod(position, len(self._spans))
            order = np.random.default_rng([*self._seed, 0, epoch]).permutation(len(self._spans))
            spans.append(int(order[index]))
        return spans

    def _load(self, spans: list[int]) -> None:
        for span in set(spans) - self._loading.keys():
            self._loading[span] = self._reader.submit(_read_segments, self._spans[span])


def batches(sources: Sequence[CropSource], size: int, step: int) -> Iterator[np.ndarray]:
    """(size, 1, samples) from `step` on, drawing from the sources in turn."""
    for first in itertools.count(step * size, size):
        slots = (divmod(slot, len(sources)) for slot in range(first, first + size))
        yield np.stack([sources[source].crop(number) for number, source in slots])[:, None]


def _is_silent(audio: Audio) -> bool:
    return bool(np.abs(audio).max() < SILENCE)


def _read_segments(span: Span) -> list[_Segment]:
    segments = []
    for sample in span.samples():
        # STREAMINFO, always first, has the number of samples in the low 36 bits of these bytes.
        samples = int.from_bytes(sample["flac"][21:26]) & (2**36 - 1)
        sample_rate = int.from_bytes(sample["flac"][18:21]) >> 4
        origin = f"{sample['__key__']} in {span.corpus / span.shard}"
        segments.append(_Segment(sample["flac"], samples, sample_rate, origin))
    return segments


def loaded(
    crops: Iterable[np.ndarray], learner: Learner, first: StepContext, *, pins: bool
) -> Iterator[Any]:
    """In the order of the steps. Beside a GPU, each of the worker's cores makes one at a time."""
    is_for_gpu = learner.compute.device.type == "cuda"
    threads = torch.get_num_threads() if is_for_gpu else 1

    def prepare(audio: np.ndarray, step: int) -> Any:
        batch = learner.prepared(torch.from_numpy(audio), replace(first, step=step))
        return each_tensor(batch, torch.Tensor.pin_memory) if pins and is_for_gpu else batch

    pending = deque[Future[Any]]()
    with ThreadPoolExecutor(threads, "loader") as pool:
        for step, audio in enumerate(crops, first.step):
            pending.append(pool.submit(prepare, audio, step))
            if len(pending) >= threads:
                yield pending.popleft().result()
        yield from (batch.result() for batch in pending)
