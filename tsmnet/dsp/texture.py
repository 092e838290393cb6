"""Slows rain, applause and other noise by playing long pieces of it as they are.

A vocoder smears each clap, and makes noise ring. Pieces of some 50 ms keep both as they were. Their
lengths all differ, because repeats at one lag would be heard as a pitch.
"""

import math

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.attacks.attack_map import AttackMap
from tsmnet.dsp.buffers.track import Track
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.functions import load_pair, squared
from tsmnet.dsp.kernels.lanes import LANES
from tsmnet.dsp.kernels.simd import repeat, sqrt, total
from tsmnet.dsp.spectra.fft import Planes
from tsmnet.dsp.spectra.stft import Positions, scaled

LOW_HZ, HIGH_HZ = 300, 5000  # where it listens for partials
BLOCK = 16  # bins, among which a partial stands out
TONAL, NOISY = 0.73, 0.765  # flatnesses; that of pure noise is about 0.8
STEADY, UNSTEADY = 2.5, 4.0  # mean swings of the level, in decibels; drums and speech have more
MOST_SWING = 15.0  # so that a start from silence is soon forgotten
QUICK_SECONDS, SLOW_SECONDS = 0.05, 0.4  # of the source, over which flatness and level are averaged
TINY = 1e-30
LAG_RANGE = 0.6  # a splice goes back by the whole room, less up to this share of it
GOLDEN_RATIO = (5**0.5 - 1) / 2  # the fractions of its multiples keep as far apart as any can
PLACE, SPLICES = range(2)
DRIFT = 512  # samples at 22,050 Hz that a piece may lie off the time map, either way


class Texture:
    """Tells how much like noise the long frames are, and lets the short ones drift in noise."""

    def __init__(
        self, time_map: AttackMap, size: int, hop: int, sample_rate: int, *, is_causal: bool
    ) -> None:
        """`size` and `hop` are the long frames'."""
        self._time_map = time_map
        self._hop = hop
        self._is_causal = is_causal
        self._low = round(LOW_HZ * size / sample_rate)
        self._high = min(round(HIGH_HZ * size / sample_rate), 2 * size // 5)
        self._hop_seconds = hop / sample_rate
        self._drift = scaled(DRIFT, sample_rate)
        self._noisiness = Track()
        self._state = np.zeros(5)  # the running means of `_listen`
        self._last = np.zeros(2, np.int64)  # the last short frame's place, and the splices so far

    def listen(self, centres: Positions, spectra: Planes) -> None:
        """To the source in the next long frames."""
        seconds = self._time_map.even.speed_at(centres) * np.float32(self._hop_seconds)
        first, stop = self._noisiness.stop, self._noisiness.stop + len(centres)
        out = self._noisiness.opened(first, stop)
        _listen(spectra, self._low, self._high, seconds, self._state, out)
        self._noisiness.stop = stop

    def noisiness(self, centres: Positions) -> Floats:
        """From 0 to 1, by the latest long frame at each of these rising positions."""
        frames = np.minimum(centres // self._hop, self._noisiness.stop - 1)
        first = int(frames[0])
        self._noisiness.release(first)
        return self._noisiness.between(first, self._noisiness.stop)[frames - first]

    def drifted(
        self,
        wanted: Positions,
        pinned: np.ndarray,
        noisiness: Floats,
        evens: np.ndarray,
        speeds: Floats,
        *,
        size: int,
        hop: int,
    ) -> Positions:
        """Where to take these short frames from. No piece reaches an attack, or plays it again.

        `evens` and `speeds` are the even map's at the frames.
        """
        zone = self._time_map.zone
        places = wanted.copy()
        _drift(
            places,
            pinned,
            noisiness,
            evens,
            speeds,
            self._time_map.sharp_attacks,
            self._last,
            most=self._drift,
            # Ahead of the even map, a piece stays among the attacks that are known.
            lead=min(zone.after, zone.notice - size // 2),
            # A live one also stays within what an attack's zone may need, so that it adds no delay.
            lead_lost=float(self._is_causal),
            hop=hop,
            clearance=size // 2,
        )
        return places


@inlined
def _measure(bins: Floats, low: int, high: int) -> tuple[float, float]:
    """Of a frame, over blocks of bins from `low` to `high`, each in one channel:

    flatness = mean(|X|)^2 / mean(|X|^2), weighted by the blocks' magnitudes
    level    = the sum of those magnitudes, in decibels
    """
    width, weighted, weights = bins.shape[2], 0.0, TINY
    for first in range(0, bins.size, 2 * width):
        for block in range(first + low, first + high - BLOCK + 1, BLOCK):
            magnitudes = powers = repeat(0)
            for b in range(block, block + BLOCK, LANES):
                power = squared(load_pair(bins, b, width))
                magnitudes, powers = magnitudes + sqrt(power), powers + power
            weight, size = math.sqrt(total(powers)), total(magnitudes)
            weighted += size * size / (BLOCK * weight + TINY)
            weights += weight
    return weighted / weights, 20 * math.log10(weights)


@compiled
def _listen(
    spectra: Planes, low: int, high: int, seconds: Floats, state: np.ndarray, out: Floats
) -> None:
    """noisiness = min(how flat the spectrum is, how steady the level is), each from 0 to 1

    `seconds` is each frame's step through the source. A note must end a texture at once, so the
    result falls quickly and rises slowly.
    """
    age, flat, usual, swing, noisiness = state[0], state[1], state[2], state[3], state[4]
    for frame in range(len(spectra)):
        flatness, level = _measure(spectra[frame], low, high)
        age += seconds[frame]
        # Until there is enough to remember, these are plain means.
        quick = min(1.0, seconds[frame] / min(age, QUICK_SECONDS))
        slow = min(1.0, seconds[frame] / min(age, SLOW_SECONDS))
        flat += quick * (flatness - flat)
        usual += slow * (level - usual)
        usual = min(max(usual, level - MOST_SWING), level + MOST_SWING)
        swing += slow * (abs(level - usual) - swing)
        aim = min((flat - TONAL) / (NOISY - TONAL), (UNSTEADY - swing) / (UNSTEADY - STEADY))
        aim = min(max(aim, 0.0), 1.0)
        noisiness += (quick / 2 if aim > noisiness else quick) * (aim - noisiness)
        out[frame] = noisiness
    state[0], state[1], state[2], state[3], state[4] = age, flat, usual, swing, noisiness


@compiled
def _drift(
    places: Positions,
    pinned: np.ndarray,
    noisiness: Floats,
    evens: np.ndarray,
    speeds: Floats,
    attacks: Positions,
    last: Positions,
    most: int,
    lead: int,
    lead_lost: float,
    hop: int,
    clearance: int,
) -> None:
    """place = the last place + hop while that is within bounds, and else an earlier one

    The bounds lie up to `most` around the given place, but at most half way back to the attack
    before, and at most lead * (1 - lead_lost * speed) beyond the even place.
    """
    following = 1
    for frame in range(len(places)):
        aim = places[frame]
        while following < len(attacks) and attacks[following] <= aim:
            following += 1
        # Near speed 1 and above it, the vocoders' repeats are too few to be heard.
        drift = math.trunc(most * noisiness[frame] * min(max(4 * (1 - speeds[frame]), 0.0), 1.0))
        if drift >= hop:
            low = aim - max(0, min(drift, (aim - attacks[following - 1] - clearance) // 2))
            furthest = round(evens[frame]) + np.int64(
                lead * max(1 - lead_lost * speeds[frame], 0.0)
            )
            high = min(aim + drift, furthest)
            if following < len(attacks):
                high = min(high, attacks[following] - clearance)
            places[frame] = last[PLACE] + hop
            if not low <= places[frame] <= max(high, aim):
                last[SPLICES] += 1
                lag = (high - low) * (1 - LAG_RANGE * (last[SPLICES] * GOLDEN_RATIO % 1))
                places[frame] = min(max(places[frame] - math.trunc(lag), low), max(high, aim))
        last[PLACE] = places[frame]
        if pinned[frame]:
            places[frame] = aim
