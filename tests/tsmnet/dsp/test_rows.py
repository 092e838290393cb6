import numpy as np
from numba import njit

from tsmnet.dsp.kernels.compiled import OPTIONS
from tsmnet.dsp.kernels.rows import phasor, where
from tsmnet.dsp.kernels.simd import LANES, is_below, load, picked, store


@njit(**OPTIONS)
def lanewise(values, lanes):
    out = np.empty((4, len(values)), np.float32)
    for at in range(0, len(values), LANES):
        value, lane = load(values, at), load(lanes, at)
        cosine, sine = phasor(value)
        store(out[0], at, cosine)
        store(out[1], at, sine)
        store(out[2], at, picked(value, lane))
        store(out[3], at, where(is_below(value, lane), value, lane))
    return out


def test_vectors_give_what_numpy_does():
    random = np.random.default_rng(0)
    values = np.r_[np.arange(-8, 8) / 4, random.normal(0, 30, 8000)].astype(np.float32)
    lanes = random.integers(LANES, size=len(values))
    cosine, sine, picks, least = lanewise(values, lanes.astype(np.float32))
    expected = np.exp(2j * np.pi * values.astype(np.float64))
    np.testing.assert_allclose(cosine + 1j * sine, expected, atol=2e-6)
    np.testing.assert_array_equal(picks, values[np.arange(len(values)) // LANES * LANES + lanes])
    np.testing.assert_array_equal(least, np.minimum(values, lanes))
