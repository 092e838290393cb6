"""Converts a file's timestamps to seconds of its decoded sound.

The two differ once the timestamps jump or start again, as in a recorded broadcast, while the sound
plays on. Pictures, chapters and subtitles are moved by the same amount, and so stay in step.
"""

import bisect
import math
from typing import NamedTuple

STEP_SECONDS = 0.04  # a frame of video; less is the rounding of timestamps
HOLD_SECONDS = 1  # a step that lasts less is one wrong timestamp
RESTART_SECONDS = 1  # timestamps that go back further have started again
SKEW_SECONDS = 10  # by which another track may resume before the sound


class Jump(NamedTuple):
    """The timestamps go from `at` to `to`, and the sound plays on."""

    at: float
    to: float

    @property
    def is_restart(self) -> bool:
        return self.to < self.at - RESTART_SECONDS

    @property
    def edge(self) -> float:
        """Times from here on come after it. Those inside it are of a track that did not jump."""
        return max((self.at + self.to) / 2, self.to - SKEW_SECONDS)


class SourceClock:
    """From seconds as the file stamps them to seconds of its decoded sound."""

    def __init__(self) -> None:
        self.jumps = list[Jump]()
        self._lead = 0.0  # of the timestamps over the sound
        self._pending: tuple[float, float] | None = None  # a new lead, and when it was first seen
        self._has_restarted = False
        self._edges = list[float]()
        self._leads = [0.0]

    def observe(self, stamp: float, played: float) -> None:
        lead = stamp - played
        if abs(lead - self._lead) < STEP_SECONDS:
            self._pending = None
        elif not self._pending or abs(lead - self._pending[0]) >= STEP_SECONDS:
            self._pending = lead, played
        elif played - self._pending[1] >= HOLD_SECONDS:
            self._step(*self._pending)

    def finish(self) -> None:
        if self._pending and abs(self._pending[0] - self._lead) > RESTART_SECONDS:
            self._step(*self._pending)

    def played(self, stamp: float) -> float:
        """For subtitles and chapters, which count on through a restart."""
        return stamp - self._leads[bisect.bisect_right(self._edges, stamp)]

    def _step(self, lead: float, played: float) -> None:
        jump = Jump(played + self._lead, played + lead)
        self.jumps.append(jump)
        self._lead, self._pending = lead, None
        self._has_restarted |= jump.is_restart
        if not self._has_restarted:
            self._edges.append(max([jump.edge, *self._edges[-1:]]))
            self._leads.append(lead)


class TrackClock:
    """The same for one track's packets, in their order, so that a restart can be followed too."""

    def __init__(self, clock: SourceClock) -> None:
        self._ahead = clock.jumps[::-1]
        self._before = -math.inf
        self._lead = 0.0
        self._missed = 0.0  # the restarts that this track did not take

    def lead(self, stamp: float) -> float:
        """What to take off the times of the packet that is shown at `stamp`."""
        went_back = stamp < self._before - RESTART_SECONDS / 2
        self._before = stamp
        while self._ahead:
            jump, time = self._ahead[-1], stamp + self._missed
            if jump.is_restart and not went_back:
                if time < jump.at + SKEW_SECONDS:
                    break
                self._missed += jump.to - jump.at
            elif jump.is_restart or time >= jump.edge:
                self._lead += jump.to - jump.at
                went_back &= not jump.is_restart
            else:
                break
            self._ahead.pop()
        return self._lead
