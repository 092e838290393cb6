"""Explains the wait at the first use, and shortens it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache

import numpy as np

from pipelines.console import note, progress
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.models.base import StretchModel
from tsmnet.stretch.streaming import stretch_array
from tsmnet.utils.threads import usable_threads

TEXT = "Compiling for this machine, which takes up to a minute; later runs start at once"


@cache
def _announce() -> None:
    note(TEXT)


def noting_compilation() -> AbstractContextManager[None]:
    from tsmnet.dsp.kernels.compiled import announcing_compilation  # numba takes a while to import

    return announcing_compilation(_announce)


def compile_on_all_cores(model: StretchModel, meanwhile: Callable[[], object] = tuple) -> None:
    """A hybrid's loops, if the cache lacks them. `meanwhile` is called once that has begun."""
    from tsmnet.dsp.kernels import ahead

    if model.config.architecture != "hybrid":
        return
    if not ahead.is_needed():
        ahead.start_without_scipy()
        return
    with ahead.compiling(usable_threads()) as finish:
        meanwhile()
        _announce()
        with progress("Compiling", 1) as report:
            finish(lambda done: report(done, f"{done:.0%}"))


def compile_in_advance(model: StretchModel) -> None:
    """Once and with a word, and not in silence in each of this machine's workers."""
    if not model.uses_gpu:  # the paper's network compiles nothing
        compile_on_all_cores(model)
        stereo = np.random.default_rng(0).normal(0, 0.1, (2, 800)).astype(np.float32)
        with noting_compilation():
            stretch_array(model, stereo, LinearMap.constant(2), 8000)
