"""Keeps the short rendering from breaking a partial that the long one holds.

The two have unrelated phases wherever a splice or an attack has moved the short one. A blend would
pass each such partial through a notch. So there, the short one is replaced by the long one.
"""

import numpy as np

from tsmnet.dsp.kernels.compiled import compiled
from tsmnet.dsp.kernels.rows import clip
from tsmnet.dsp.kernels.simd import LANES, load, maximum, store
from tsmnet.dsp.spectra.fft import Planes

# The power by which the renderings may differ, for each unit of power that is:
HELD_ROOM = 0.08  # held
REST_ROOM = 4.0  # in the long rendering and not held; it may be a blurred hit
HIT_ROOM = 2.0  # in the source, beyond what the held partials could reach by beating
BEATING = 8.0
# In these bins, up to 130 Hz in the usual gate, only the rest gives room. A note's power there
# swings with its phase, which would pass for a hit, and under 70 Hz no splice of WSOLA's fits it.
SUB_BASS_BINS = 4
TOO_FAR = 2.5  # times the room, where nothing is left of the short rendering


@compiled
def hold(longs: Planes, helds: Planes, shorts: Planes, sources: Planes) -> None:
    """short = long + (short - long) * share, in place, for each channel

    The share falls from 1 to 0 as |short - long|^2 goes from the room to TOO_FAR times that. Both
    are summed with the neighbouring bins'.
    """
    width = longs.shape[3]
    offs, rooms = np.zeros(width + 2, np.float32), np.zeros(width + 2, np.float32)
    is_above = np.zeros(width, np.float32)
    for b in range(SUB_BASS_BINS, width):
        is_above[b] = 1
    for frame in range(len(longs)):
        for channel in range(longs.shape[1]):
            long, held = longs[frame, channel], helds[frame, channel]
            short, source = shorts[frame, channel], sources[frame, channel]
            for b in range(0, width, LANES):
                x, y = load(long, b), load(long, width + b)
                u, v = load(held, b), load(held, width + b)
                p, q = load(short, b) - x, load(short, width + b) - y
                s, t = load(source, b), load(source, width + b)
                power, rest = u * u + v * v, (x - u) * (x - u) + (y - v) * (y - v)
                hit = maximum(s * s + t * t - BEATING * power, 0)
                store(offs, b + 1, p * p + q * q)
                more = load(is_above, b) * (HELD_ROOM * power + HIT_ROOM * hit)
                store(rooms, b + 1, REST_ROOM * rest + more)
            for b in range(0, width, LANES):
                off = load(offs, b) + 2 * load(offs, b + 1) + load(offs, b + 2)
                room = load(rooms, b) + 2 * load(rooms, b + 1) + load(rooms, b + 2)
                ratio = off / maximum(room, off / TOO_FAR + 1e-30)
                share = clip((TOO_FAR - ratio) * (1 / (TOO_FAR - 1)), 0, 1)
                for at in (b, width + b):
                    store(short, at, load(long, at) + share * (load(short, at) - load(long, at)))
