import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from tsmnet.dsp.kernels.compiled import OPTIONS
from tsmnet.dsp.kernels.functions import phasor, store_pair
from tsmnet.dsp.kernels.lanes import LANES, padded, zeros
from tsmnet.dsp.kernels.rows import SLACK
from tsmnet.dsp.kernels.simd import if_below, load, most, picked, store
from tsmnet.dsp.spectra.peaks import PEAK_ROWS, POWER, by_bin, sum_by_peak


@njit(**OPTIONS)
def lanewise(values, lanes, out):
    for at in range(0, len(values), LANES):
        value, lane = load(values, at), load(lanes, at)
        store_pair(out, at, len(values), phasor(value))
        store(out[2], at, picked(value, lane))
        store(out[3], at, if_below(value, lane, value, lane))
        store(out[4], at, most(value))


def test_vectors_give_what_numpy_does():
    random = np.random.default_rng(0)
    values = np.r_[np.arange(-8, 8) / 4, random.normal(0, 30, 8000)].astype(np.float32)
    lanes = random.integers(LANES, size=len(values))
    cosine, sine, picks, least, largest = out = zeros(5, len(values))
    lanewise(values, lanes.astype(np.float32), out)
    expected = np.exp(2j * np.pi * values.astype(np.float64))
    np.testing.assert_allclose(cosine + 1j * sine, expected, atol=2e-6)
    np.testing.assert_array_equal(picks, values[np.arange(len(values)) // LANES * LANES + lanes])
    np.testing.assert_array_equal(least, np.minimum(values, lanes))
    np.testing.assert_array_equal(largest, values.reshape(-1, LANES).max(1).repeat(LANES))


@njit(**OPTIONS)
def spread_by_peak(table, peaks, sums, out):
    sum_by_peak(table, peaks, sums)
    for field in range(len(table)):
        for b in range(0, table.shape[1] - SLACK, LANES):
            store(out[field], b, by_bin(sums, field, peaks, b))


@given(
    st.lists(st.sampled_from([0, 1, 1, 2, 3, 1e-12, 1e12]), min_size=1, max_size=90), st.booleans()
)
def test_each_bin_gets_the_sums_of_its_peak(power, is_one_slope):
    power = np.array(sorted(power) if is_one_slope else power, np.float32)
    bins, row = len(power), padded(len(power)) + SLACK
    table, sums, out = zeros(3, 4, row)
    table[:, :bins] = np.random.default_rng(bins).uniform(1, 2, (4, bins)) * power
    table[POWER, :bins] = power
    spread_by_peak(table, zeros(PEAK_ROWS, row), sums, out)
    is_valley = (power[:-2] > power[1:-1]) & (power[1:-1] <= power[2:])
    peaks = np.cumsum(np.r_[0, 0, is_valley])[:bins]
    expected = [np.bincount(peaks, values)[peaks] for values in table[:, :bins]]
    np.testing.assert_allclose(out[:, :bins], expected, rtol=1e-5)


@pytest.mark.slow
def test_a_processor_without_wide_vectors_gives_the_same(tmp_path):
    checks = (test_vectors_give_what_numpy_does, test_each_bin_gets_the_sums_of_its_peak)
    program = f"from {__name__} import *; {'; '.join(f'{one.__name__}()' for one in checks)}"
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", program], env=os.environ | generic, check=True)
