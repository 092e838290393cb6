"""What is known of each moment of the output, and what the vocoders make of it."""

import numpy as np

from tsmnet.arrays import Floats
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.phase_vocoder import DELAY, FOLLOW_GUIDE, KEEP_SHAPE
from tsmnet.dsp.spectra.stft import Positions

MARK_STEP = 32  # samples at 22,050 Hz: the finest hop of any network

# The columns. A place includes its drift, which is 0 outside textures. The short frame there is
# taken from its centre + offset, and delayed by the fraction of a sample.
FINDINGS = ("place", "drift", "speed", "fit", "noisiness", "is_attack", "is_unbroken")
MARKS = (*FINDINGS, "offset", "fraction", "is_guided")
PLACE, DRIFT, SPEED, FIT, NOISINESS, IS_ATTACK, IS_UNBROKEN = range(len(FINDINGS))
OFFSET, FRACTION, IS_GUIDED = range(len(FINDINGS), len(MARKS))

APERIODIC, PERIODIC = 0.7, 0.9  # fits between which a frame goes from following to keeping shape
SHAPE_PULL, ATTACK_PULL = 0.5, 8.0  # against 1 for continuing the last frame
EXACT, EXACT_PULL = 0.95, 8.0  # so close a fit is spliced as it is: any rotation would raise peaks
TEXTURE_PULL = 2.0  # toward the shape, which keeps each clap of a texture sharp
LOCKING = 0.88, 0.94  # the least fit of late, over which partials begin to lock onto the waveform


def short_pulls(marks: np.ndarray) -> Floats:
    pulls = np.zeros((len(marks), 3), np.float32)
    _set_pulls(marks, pulls)
    return pulls


@compiled
def _set_pulls(marks: np.ndarray, pulls: Floats) -> None:
    """`periodic` rises from 0 to 1 as the fit goes from APERIODIC to PERIODIC, and `exact` from
    there to EXACT.

    follow the guide = 1 - periodic, in the frames that are guided
    keep the shape   = SHAPE_PULL * periodic + EXACT_PULL * exact^2

    A texture does not follow the guide, and keeps its shape with at least TEXTURE_PULL.
    """
    for frame in range(len(marks)):
        if marks[frame, IS_ATTACK]:
            pulls[frame, KEEP_SHAPE] = ATTACK_PULL
            continue
        trust = _trust(marks, frame)
        periodic, exact = _ramp(trust, APERIODIC, PERIODIC), _ramp(trust, PERIODIC, EXACT)
        splicing = min(2 * marks[frame, NOISINESS], 1.0)
        pulls[frame, FOLLOW_GUIDE] = marks[frame, IS_GUIDED] * (1 - periodic) * (1 - splicing)
        keep = SHAPE_PULL * periodic + EXACT_PULL * exact * exact
        pulls[frame, KEEP_SHAPE] = max(keep, TEXTURE_PULL * splicing)
        pulls[frame, DELAY] = marks[frame, FRACTION]


@compiled
def set_aims(
    aims: np.ndarray,
    marks: np.ndarray,
    rows: Positions,
    offsets: Positions,
    taken: Positions,
    attacks: Positions,
    attack_offsets: Positions,
    half: int,
    recent: int,
) -> None:
    """For long frames at these `rows` of the marks. An offset is a place less its position.

    The waveform to keep is the short rendering's, or for a new partial that of an attack within
    `half` a frame. It is exact if the `recent` marks all fit, and no attack is about to move it.
    """
    attack = 0
    for frame in range(len(rows)):
        row = rows[frame]
        while attack + 1 < len(attacks) and attacks[attack] + half <= taken[frame]:
            attack += 1
        aim = aims[frame]
        aim.shift = marks[row, OFFSET] - marks[row, FRACTION] - offsets[frame]
        aim.trust = _ramp(marks[row, FIT], APERIODIC, PERIODIC)
        aim.noisiness = marks[row, NOISINESS]
        if abs(attacks[attack] - taken[frame]) < half:
            aim.is_near_attack = True
            aim.attack_shift = attack_offsets[attack] - offsets[frame]
            continue
        least = 1.0
        for earlier in range(max(0, row - recent), row + 1):
            least = min(least, _trust(marks, earlier))
        aim.exact = _ramp(least, LOCKING[0], LOCKING[1])
        aim.attack_shift = aim.shift


@inlined
def _trust(marks: np.ndarray, row: int) -> float:
    """From an attack to the next splice, the source plays as it is."""
    return 1.0 if marks[row, IS_UNBROKEN] else marks[row, FIT]


@inlined
def _ramp(value: float, low: float, high: float) -> float:
    return min(max((value - low) / (high - low), 0.0), 1.0)
