"""The array type that audio travels in."""

import numpy as np
from numpy.typing import NDArray

Audio = NDArray[np.float32]  # (channels, samples), full scale at 1
