"""`python -m tests.tsmnet.dsp.test_ahead` rewrites the list of signatures, with an empty cache."""

import os
import subprocess
import sys
import time

import numpy as np
import pytest
from numba import types
from numba.core import event

from tests.support.audio import noise, write
from tsmnet import Stretcher
from tsmnet.dsp import partials
from tsmnet.dsp.kernels import ahead


def name_of(member):
    return f"{member.__module__.removeprefix('tsmnet.')}:{member.__name__}"


def is_dtype(one, dtype):
    return isinstance(one, np.dtype) and one.names == dtype.names


def spelled(kind):
    if isinstance(kind, types.Record):
        name = next(name for name, one in vars(partials).items() if is_dtype(one, kind.dtype))
        return f"dsp.partials:{name}"
    if isinstance(kind, types.BaseNamedTuple):
        return f"{name_of(kind.instance_class)}({' '.join(map(spelled, kind))})"
    if isinstance(kind, types.Array):
        assert kind.layout == "C" and kind.mutable
        return f"{spelled(kind.dtype)}/{kind.ndim}"
    return "boolean" if kind == types.boolean else kind.name


def stretch_a_little():
    for channels, speed in ((1, 0.8), (2, 1.3)):
        Stretcher()(noise(0.2, 8000, channels), speed, 8000)


def loaded_loops():
    """With the one signature that each has been called with from Python."""
    seen = {}

    def watch(frame, what, _):
        if what == "call" and frame.f_code.co_name == "_compile_for_args":
            seen[name_of(frame.f_locals["self"].py_func)] = frame.f_locals["self"]

    os.environ["OMP_NUM_THREADS"] = "1"
    sys.setprofile(watch)
    stretch_a_little()
    sys.setprofile(None)
    return {
        name: " ".join(map(spelled, signature))
        for name, loop in seen.items()
        for signature in loop.signatures
        if not any(isinstance(kind, types.Literal) for kind in signature)
    }


@pytest.mark.slow
def test_the_list_has_the_loops_that_a_stretch_calls():
    check = f"from {__name__} import *; assert loaded_loops() == ahead.listed()"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.full
def test_the_first_command_compiles_them_all_ahead_and_the_second_nothing(tmp_path):
    song = write(tmp_path / "song.wav", noise(0.5, 8000, 2), 8000)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(*words):
        done = subprocess.run(
            [sys.executable, *words], env=environment, capture_output=True, text=True, check=True
        )
        return done.stderr

    words = ["-m", "jobs.cli", "stretch", song, tmp_path / "slow.wav", "--speed"]
    assert run(*words, "0.8").count("Compiling for this machine") == 1
    entries = sorted(tmp_path.rglob("*.nbc"))
    assert "Compiling" not in run(*words, "1.3")
    assert sorted(tmp_path.rglob("*.nbc")) == entries
    assert len({entry.name.rsplit(".", 2)[0] for entry in entries}) >= len(ahead.listed())


if __name__ == "__main__":
    seconds = {}

    class Timer(event.Listener):
        def on_start(self, started):
            seconds[name_of(started.data["dispatcher"].py_func)] = -time.process_time()

        def on_end(self, ended):
            seconds[name_of(ended.data["dispatcher"].py_func)] += time.process_time()

    event.register("numba:compile", Timer())
    loops = loaded_loops()
    order = sorted(loops, key=lambda name: -seconds.get(name, 0))
    ahead.SIGNATURES.write_text("".join(f"{name} {loops[name]}\n" for name in order))
