"""Explains the wait at the first use."""

from contextlib import AbstractContextManager

import numpy as np

from pipelines.console import note
from tsmnet.dsp.timing.time_map import SampleMap
from tsmnet.models.base import StretchModel
from tsmnet.stretch.streaming import stretch_array

TEXT = "Compiling for this machine, which takes up to a minute; later runs start at once"


def noting_compilation() -> AbstractContextManager[None]:
    from tsmnet.dsp.kernels.compiled import announcing_compilation  # numba takes a while to import

    return announcing_compilation(lambda: note(TEXT))


def compile_in_advance(model: StretchModel) -> None:
    """Once and with a word, and not in silence in each of this machine's workers."""
    if not model.uses_gpu:  # the paper's network compiles nothing
        stereo = np.random.default_rng(0).normal(0, 0.1, (2, 800)).astype(np.float32)
        with noting_compilation():
            stretch_array(model, stereo, SampleMap.constant(2), 8000)
