"""Plays a source that can seek, forward, backward and round a loop, as one unbroken stream."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tsmnet.arrays import Audio

Fetch = Callable[[int, int], Audio]  # from this place, this many samples; fewer at the end
FADE_SECONDS = 0.005


class Leg(NamedTuple):
    """A stretch of the stream that runs through the source one way."""

    first: int  # in the stream
    place: int  # in the source, between two samples
    direction: int  # 1 or -1; 0 while it rests at either end


class Playhead:
    def __init__(self, channels: int, sample_rate: int, place: int, given: int) -> None:
        """The stream has had `given` samples, which began at `place`."""
        self._channels = channels
        self._legs = deque([Leg(0, place, 1)])
        self._given = given
        self._fade = Crossfade(channels, round(FADE_SECONDS * sample_rate))

    def read(self, count: int, fetch: Fetch, direction: int, loop: tuple[int, int] | None) -> Audio:
        parts = []
        while count:
            head = self.place(self._given)
            wanted, place = count, round(head)
            if loop:
                entrance, exit_ = loop[::direction]
                if (place - exit_) * direction >= 0:
                    place = entrance
                wanted = min(count, abs(exit_ - place))
            audio = _along(fetch, place, direction, wanted)
            if not audio.size and loop and direction > 0 and place > loop[0]:  # it ends sooner
                audio = _along(fetch, place := loop[0], direction, min(count, loop[1] - loop[0]))
            self._turn(fetch, Leg(self._given, place, direction if audio.size else 0))
            audio = audio if audio.size else np.zeros((self._channels, count), np.float32)
            parts.append(self._fade(audio))
            self._given += audio.shape[1]
            count -= audio.shape[1]
        return np.concatenate(parts, 1)

    def place(self, index: float) -> float:
        """In the source, of this sample of the stream."""
        leg = self.leg(index)
        return leg.place + leg.direction * (index - leg.first)

    def leg(self, index: float) -> Leg:
        return next((leg for leg in reversed(self._legs) if leg.first <= index), self._legs[0])

    def release(self, index: float) -> None:
        """Nothing before this sample of the stream will be asked about again."""
        while len(self._legs) > 1 and self._legs[1].first <= index:
            self._legs.popleft()

    def _turn(self, fetch: Fetch, leg: Leg) -> None:
        head, old = round(self.place(self._given)), self._legs[-1].direction
        if (leg.place, leg.direction) == (head, old):
            return
        self._legs.append(leg)
        size = self._fade.samples
        silence = np.zeros((self._channels, size), np.float32)
        onward = _along(fetch, head, old, size) if old else silence
        if onward.shape[1] < size:  # beyond the source, its last samples are mirrored
            behind = _along(fetch, head, -old, size)[:, ::-1]
            known = np.concatenate([behind, onward], 1)
            known = known if known.size else silence[:, :1]
            onward = np.concatenate([onward, _mirrored(known, size - onward.shape[1])], 1)
        if self._given:
            self._fade.begin(onward)


def _mirrored(audio: Audio, count: int) -> Audio:
    """What could follow. It starts upside down, to keep the slope, and turns, to keep the level."""
    even = np.pad(audio, ((0, 0), (0, count)), "reflect")[:, -count:]
    turning = np.linspace(1, 0, count, dtype=np.float32) ** 3
    return np.asarray(even + 2 * (audio[:, -1:] - even) * turning, np.float32)


def _along(fetch: Fetch, place: int, direction: int, count: int) -> Audio:
    """Fewer samples where the source ends."""
    if direction > 0:
        return fetch(place, count)[:, :count]
    count = min(count, place)
    audio = fetch(place - count, count)[:, :count]
    return np.pad(audio, ((0, 0), (0, count - audio.shape[1])))[:, ::-1]


class Crossfade:
    def __init__(self, channels: int, samples: int) -> None:
        self.samples = samples
        self._old: Audio = np.zeros((channels, 0), np.float32)  # what is left to fade out
        self._rising = np.sin(np.linspace(0, np.pi / 2, samples, dtype=np.float32)) ** 2

    def begin(self, old: Audio) -> None:
        """`old` is how the sound would have gone on, for `samples`."""
        self._old = self(old)

    def __call__(self, new: Audio) -> Audio:
        if not (count := min(new.shape[1], self._old.shape[1])):
            return new
        rising = self._rising[self.samples - self._old.shape[1] :][:count]
        mixed = new.copy()
        mixed[:, :count] += (self._old[:, :count] - new[:, :count]) * (1 - rising)
        self._old = self._old[:, count:]
        return mixed
