"""Whether held notes hold. It takes the worst moment, because a mean hides a short hole."""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from tsmnet.arrays import Audio
from tsmnet.quality.spectra import fast_size, moments_of, power_spectra
from tsmnet.quality.statistics import NO_READING, Reading

WINDOW_SECONDS, STEP_SECONDS = 0.05, 0.005
HELD_FOR = 21  # steps
STEADY_DB = 3  # the range of a held partial's level
AUDIBLE_DB = 25  # below the channel's loudest partial
TOP_HZ = 4000
FEWEST = 40  # steps of held partials; noise has fewer, by chance


def dropout(source: Audio, output: Audio, speed: float, sample_rate: int, lag: float) -> Reading:
    """The most dB by which a partial that the source holds falls short, in any channel."""
    size = fast_size(WINDOW_SECONDS, sample_rate)
    moments = moments_of(source, STEP_SECONDS, sample_rate)

    def levels(channel: Audio, centres: np.ndarray) -> np.ndarray:
        power = power_spectra(channel[None], centres, size)[:, : TOP_HZ * size // sample_rate]
        return 10 * np.log10(power + 1e-20)

    dips, count = np.zeros(len(moments)), 0
    for before, after in zip(source, output, strict=True):
        wanted = levels(before, moments)
        # By its lowest level, so that a fall which only comes a little early is none.
        least = minimum_filter1d(wanted, HELD_FOR, 0)
        is_held = maximum_filter1d(wanted, HELD_FOR, 0) - least < STEADY_DB
        is_held &= wanted == maximum_filter1d(wanted, 5, 1)
        is_held &= wanted > max(wanted.max() - AUDIBLE_DB, -60)
        is_held[: HELD_FOR // 2] = is_held[-(HELD_FOR // 2) :] = False
        shortfalls = (least - levels(after, moments / speed + lag)) * is_held
        dips, count = np.maximum(dips, shortfalls.max(1)), count + int(is_held.sum())
    return Reading.of(dips.max(), dips, moments / sample_rate) if count >= FEWEST else NO_READING
