"""The array types that audio, and the numbers about it, travel in."""

import numpy as np
from numpy.typing import NDArray

Audio = NDArray[np.float32]  # (channels, samples), full scale at 1
Floats = NDArray[np.float32]  # anything else: windows, magnitudes, features, weights

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1_000, 768_000
MAX_CHANNELS = 64
