"""A time map that runs at speed 1 through each attack, and makes up for it on either side.

Along an even map, a slowed frame sees a hit before the hit is due, and plays it early as well as on
time. Along this one, all frames near a hit agree on its moment, which stays where it was mapped.
"""

import bisect
from typing import NamedTuple

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.attacks.onsets import CELL, CELLS_AHEAD, MEMORY_CELLS, RISE_CELLS, find_attacks
from tsmnet.dsp.buffers.track import AudioTrack
from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.spectra.stft import Positions, scaled
from tsmnet.dsp.timing.time_map import SampleMap

# Making up for a zone runs at no less than half the even speed, or no more than one and a half.
SLOWEST, FASTEST = 0.5, 1.5
NOTICE = 2  # times the zone before an attack: how early the map may start to bend toward it
APART = 0.75  # of the zone after an attack; a closer one lies in that zone, and needs no other
SHARP_JUMP = 4.0  # in power; only such an attack is pinned, or kept whole when speeding up
# Predicted audio is duller than real, so the first pulse of a buzz jumps over it like an attack.
SHARP_OVER_PREDICTED = 32.0
LONG_AGO = -(10**9)


class Zone(NamedTuple):
    """The source around an attack that is not stretched, if its neighbours leave room."""

    before: int
    after: int
    fast_share: float  # of both, when speeding up: a hit is then not doubled, only cut short

    def scaled(self, sample_rate: int) -> "Zone":
        before, after = scaled(self.before, sample_rate), scaled(self.after, sample_rate)
        return Zone(before, after, self.fast_share)

    @property
    def notice(self) -> int:
        return NOTICE * self.before


class Anchor(NamedTuple):
    even: float  # a place that the even map gives
    lead: float  # how far the bent map is ahead of it


class AttackMap(SampleMap):
    """Bends the places that the `even` map gives, along straight lines between anchors.

    An attack changes nothing that lies more than the zone's notice before it. So the map does not
    depend on how far the source has been searched.
    """

    def __init__(
        self,
        even: SampleMap,
        source: AudioTrack,
        zone: Zone,
        sample_rate: int,
        foresight: int = 0,
        predicted: int = LONG_AGO,
    ) -> None:
        """It knows the attacks within the zone's notice, or within `foresight` if that is more.

        The source is real from the place `predicted` on.
        """
        self.even = even
        self.zone = zone.scaled(sample_rate)
        self._foresight = max(self.zone.notice, scaled(foresight, sample_rate))
        self._source = source
        self._cell = scaled(CELL, sample_rate)
        self._unsure = predicted + (MEMORY_CELLS + RISE_CELLS) * self._cell
        self._least_apart = APART * self.zone.after
        self._searched = int(even.source_at(np.zeros(1, np.int64))[0]) // self._cell * self._cell
        self._final = LONG_AGO  # the even place up to which the map may have been used
        self._attacks = [LONG_AGO]
        self._sharp_attacks = [LONG_AGO]
        self._last_jump = 0.0  # of the last of the attacks
        self._anchors = [Anchor(LONG_AGO, 0)]
        self._tabulate()

    def advance(self, position: int, arrived: int | None = None) -> None:
        """Makes the map final up to this position.

        A live source is searched only as far as it has `arrived`; a late attack gets a short zone.
        """
        place = int(self.even.source_at(np.array([position]))[0])
        cells = (place + self._foresight) // self._cell + 1
        if arrived is not None:
            cells = min(cells, arrived // self._cell - CELLS_AHEAD)
        if cells * self._cell > self._searched:
            self._search(cells * self._cell)
        self._final = place

    def _search(self, stop: int) -> None:
        found, jumps = find_attacks(self._source.excerpt(), self._searched, stop, self._cell)
        self._searched = stop
        if not len(found):
            return
        # Of whole positions, so that frames in a zone lie whole samples from its attack.
        centres = self.even.to_source(self.even.position_of(found))
        # The speed may change at an attack, as where a lead-in or a paced pause ends.
        sides = (self.even.position_of(found + side) for side in (-self._cell, self._cell))
        columns: list[np.ndarray] = [found, jumps, centres, *map(self.even.speed_at, sides)]
        rows = zip(*(column.tolist() for column in columns), strict=True)
        for attack, jump, centre, earlier, speed in rows:
            is_sharp = jump > (SHARP_OVER_PREDICTED if attack < self._unsure else SHARP_JUMP)
            is_close = attack - self._attacks[-1] < self._least_apart
            if is_close and jump > min(self._last_jump, SHARP_JUMP):
                # That was only a faint start. Timed from there, this hit would come early.
                self._attacks.pop()
            if is_sharp and attack - self._sharp_attacks[-1] >= self._least_apart:
                self._sharp_attacks.append(attack)
            if attack - self._attacks[-1] >= self._least_apart:
                self._bend_through(attack, centre, earlier, speed, is_sharp=is_sharp)
                self._attacks.append(attack)
                self._last_jump = jump
        self._forget(self._source.held[1])
        self._tabulate()

    def to_source(self, positions: Positions) -> Positions:
        return self.bent(self.even.to_source(positions))[0]

    def bent(self, evens: np.ndarray) -> tuple[Positions, Floats]:
        """For these rising even places: the bent ones, and their speed over the even speed."""
        places, slopes = np.empty(len(evens), np.int64), np.empty(len(evens), np.float32)
        _bend(evens, self._evens, self._leads, places, slopes)
        return places, slopes

    def to_output(self, places: Positions) -> np.ndarray:
        leads = np.interp(places, self._evens + self._leads, self._leads)
        return self.even.to_output(places - leads)

    def speed_at(self, positions: Positions) -> Floats:
        return self.even.speed_at(positions) * self.bent(self.even.to_source(positions))[1]

    def _bend_through(
        self, attack: int, centre: float, earlier: float, speed: float, *, is_sharp: bool
    ) -> None:
        """The even map has the place `centre` at its moment, and these speeds on either side."""
        share = 1 if speed < 1 else is_sharp * self.zone.fast_share / speed
        if not share or abs(speed - 1) < 1e-6:
            return
        limit = SLOWEST if speed < 1 else FASTEST
        before, after = share * self.zone.before * (earlier != 1), share * self.zone.after
        # Of two close attacks, the first keeps its share of what can be left unstretched.
        gap = attack - self._attacks[-1]
        room = gap * (1 - limit) / (1 - limit * speed)
        kept = min(after, room * after / (before + after))
        start = max(attack - self.zone.notice, self._attacks[-1] + kept * speed)
        start = max(start, self._final)
        if start >= centre:
            return
        lead = self._cut_at(start)
        spare = (attack - start - lead) - limit * (centre - start)
        before = min(max(spare / (1 - limit * speed), 0), before)
        # How far from the attack a side of length 1 has been made up for.
        reach = speed + (1 - speed) / (1 - limit)
        if not lead:
            start = max(start, centre - before * reach)
        # Of the even place, and the bent one.
        for even, bent in (
            (start, start + lead),
            (centre - before * speed, attack - before),
            (centre + after * speed, attack + after),
            (centre + after * reach, centre + after * reach),
        ):
            last = self._anchors[-1]
            if even > last.even and bent > last.even + last.lead:
                self._anchors.append(Anchor(even, bent - even))

    def _cut_at(self, even: float) -> float:
        """Drops the anchors from this place on, and returns the lead that the map had there."""
        index = bisect.bisect_left(self._anchors, (even,))
        before, *later = self._anchors[index - 1 : index + 1]
        del self._anchors[index:]
        if not later:
            return before.lead
        growth = (later[0].lead - before.lead) / (later[0].even - before.even)
        return before.lead + growth * (even - before.even)

    def _forget(self, place: int) -> None:
        """Keeps the last entries before this place, from which the later ones are reckoned."""
        for attacks in (self._attacks, self._sharp_attacks):
            del attacks[: max(0, bisect.bisect_left(attacks, place) - 2)]
        del self._anchors[: max(0, bisect.bisect_left(self._anchors, (place,)) - 1)]

    def _tabulate(self) -> None:
        self.sharp_attacks = np.array(self._sharp_attacks)
        self._evens, self._leads = np.array([*zip(*self._anchors, strict=True)], np.float64)


@compiled
def _bend(
    evens: np.ndarray, anchors: np.ndarray, leads: np.ndarray, places: Positions, slopes: Floats
) -> None:
    """place = even + the lead, which runs straight between anchors, and stays after the last"""
    line = 0
    for i in range(len(evens)):
        even = evens[i]
        while line + 1 < len(anchors) and anchors[line + 1] <= even:
            line += 1
        growth = 0.0
        if line + 1 < len(anchors):
            growth = (leads[line + 1] - leads[line]) / (anchors[line + 1] - anchors[line])
        places[i] = round(even + leads[line] + growth * (even - anchors[line]))
        slopes[i] = 1 + growth
