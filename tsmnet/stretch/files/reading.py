"""Reads the sound that a stretch plays: a whole file, a passage of it, or several stems at once."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.read.ffmpeg import BLOCK
from tsmnet.audio.read.info import ENDLESS
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.timing.extrapolation import extrapolated
from tsmnet.errors import UsageError
from tsmnet.stretch.loops import MAX_LOOP_SECONDS
from tsmnet.stretch.spec import Passage, StretchSpec

# A join lies before the start, and the way in is short, because a passage often starts with a hit.
JOIN_SECONDS, WAY_IN_SECONDS = 0.01, 0.002
PREDICTED_SECONDS = 0.2
NEAR = 64  # samples to either side of a join, which it is compared with


class Input(NamedTuple):
    path: Path
    name: str  # for messages
    track: int | None = None  # None is the default one

    def open(self, spec: StretchSpec) -> AudioReader:
        """Its `blocks` are the sound that this spec stretches."""
        if spec.passage:
            return PassageReader(self, spec.passage, is_loop=spec.loop)
        return AudioReader(self.path, self.name, keeps_clock=True, track=self.track)

    def blocks(self, spec: StretchSpec) -> Iterator[Audio]:
        with self.open(spec) as reader:
            yield from reader.blocks()


def side_by_side(inputs: Sequence[Input], spec: StretchSpec) -> Iterator[Audio]:
    with ExitStack() as stack:
        readers = [stack.enter_context(one.open(spec)) for one in inputs]
        yield from joined([r.blocks() for r in readers], [r.info.channels for r in readers])


def joined(sounds: Sequence[Iterable[Audio]], channels: Sequence[int]) -> Iterator[Audio]:
    """As the channels of one sound, which lasts as long as the longest."""
    sources, start = [*map(StreamBuffer, sounds, channels)], 0
    while (stop := max(source.reach(start + BLOCK) for source in sources)) > start:
        yield np.concatenate([source.read(start, stop) for source in sources])
        for source in sources:
            source.release(start := stop)


class PassageReader(AudioReader):
    """With joins that do not click. After `blocks`, `samples` counts all repeats."""

    def __init__(self, source: Input, passage: Passage, *, is_loop: bool) -> None:
        super().__init__(source.path, source.name, keeps_clock=True, track=source.track)
        self._passage = passage
        self._is_loop = is_loop
        self._goes_on = False  # the source, after the passage

    @property
    def seconds(self) -> float:
        start, end, repeats = self._passage
        return repeats * max(0, min(end or ENDLESS, super().seconds) - start)

    def blocks(self, size: int = BLOCK) -> Iterator[Audio]:
        passage, rate = self._passage, self.info.sample_rate
        self.seek(passage.start)
        skipped, source = self.samples, StreamBuffer(super().blocks(size), self.info.channels)
        start = round(passage.start * rate) - skipped
        stop = max(start + 1, round(passage.end * rate) - skipped) if passage.end else ENDLESS
        source.skip(start - round(JOIN_SECONDS * rate))
        if source.reach(start + 1) <= start:
            raise UsageError(
                f"{self.name}: the passage starts at {passage.start:g} s, but the audio ends at"
                f" {self.samples / rate:.2f} s"
            )
        plays_round = passage.repeats > 1 or self._is_loop
        parts = (self._repeated if plays_round else _once)(source, start, stop)
        yield from (part for part in parts if part.size)
        end = source.reach(stop + 1)
        self._goes_on, self.samples = end > stop, passage.repeats * (min(end, stop) - start)

    def faded(self, blocks: Iterable[Audio], channels: int) -> Iterator[Audio]:
        """The stretched passage, with a fade at each end that is not the source's own."""
        rate, sound, start = self.info.sample_rate, StreamBuffer(blocks, channels), 0
        fade = round(JOIN_SECONDS * rate)
        while (end := sound.reach(start + BLOCK + fade)) > start:
            places = np.arange(start, min(end, start + BLOCK))
            block = sound.read(start, start := start + len(places))
            if self._passage.start:
                block *= _rising(places / (WAY_IN_SECONDS * rate))
            if self._goes_on:
                block *= _rising((end - 1 - places) / fade)
            yield block
            sound.release(start)

    def _repeated(self, source: StreamBuffer, start: int, stop: int) -> Iterator[Audio]:
        rate, repeats = self.info.sample_rate, self._passage.repeats
        most = start + MAX_LOOP_SECONDS * rate
        if (end := source.reach(min(stop, most + 1))) > most:
            raise UsageError(f"a passage that repeats may last {MAX_LOOP_SECONDS} s at most")
        audio, join = source.read(start, end), min(round(JOIN_SECONDS * rate), end - start)
        lead = source.read(start - join, start) if start >= join else _lead_in(audio, join, rate)
        ending = audio[:, -join:] + (lead - audio[:, -join:]) * _rising(np.linspace(0, 1, join))
        for repeat in range(repeats):
            yield from np.array_split(audio[:, :-join], 1 + audio.shape[1] // BLOCK, 1)
            yield ending if self._is_loop or repeat < repeats - 1 else audio[:, -join:]


def _once(source: StreamBuffer, start: int, stop: int) -> Iterator[Audio]:
    while (end := min(stop, source.reach(start + BLOCK))) > start:
        yield source.read(start, end)
        source.release(start := end)


def _lead_in(audio: Audio, samples: int, sample_rate: int) -> Audio:
    """What could come before a file's start: its own end if it is a loop, or else a prediction."""
    bends = np.abs(np.diff(np.concatenate([audio[:, -NEAR:], audio[:, :NEAR]], 1), 2)).max(
        0, initial=0
    )
    at_the_join = np.s_[NEAR - 2 : NEAR]
    if (
        audio.shape[1] <= NEAR
        or bends[at_the_join].max() <= 2 * np.delete(bends, at_the_join).max()
    ):
        return audio[:, -samples:]
    reach = round(PREDICTED_SECONDS * sample_rate)
    return next(extrapolated(StreamBuffer([audio], len(audio)), reach))[:, -samples:]


def _rising(progress: np.ndarray) -> Audio:
    return (np.sin(np.pi / 2 * progress.clip(0, 1)) ** 2).astype(np.float32)
