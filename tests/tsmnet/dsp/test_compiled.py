import os
import shutil
import subprocess
import sys

import pytest

from tsmnet.dsp.kernels.loop_cache import PACKAGE

LOOP = """
from tsmnet.dsp.kernels.compiled import announcing_compilation, compiled

@compiled
def twice(x):
    return 2 * x

with announcing_compilation(lambda: print("compiling")):
    print(twice(2), twice(2.0))
"""


@pytest.mark.slow
def test_without_a_writable_cache_a_private_one_is_used_unless_others_can_write_there(tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    # Permissions do not stop root, so files stand where the folders would be made.
    shutil.copytree(PACKAGE, tmp_path / "tsmnet", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "tsmnet/__pycache__").touch()
    faults = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull, "NUMBA_CACHE_DIR": ""}

    def run():
        environment = os.environ | faults | {"TMPDIR": str(tmp_path)}
        return subprocess.check_output(
            [sys.executable, tmp_path / "loop.py"], env=environment, text=True
        )

    assert [run(), run()] == ["compiling\n4 4.0\n", "4 4.0\n"]
    (tmp_path / f"tsmnet-numba-{os.getuid()}").chmod(0o777)
    assert run() == "compiling\n4 4.0\n"


@pytest.mark.slow
def test_a_damaged_cache_is_compiled_again(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        words = [sys.executable, tmp_path / "loop.py"]
        return subprocess.check_output(words, env=environment, text=True)

    (tmp_path / "loop.py").write_text(LOOP)
    run()
    for pattern, damage in (
        ("*.nbi", lambda _: b""),
        ("*.nbi", lambda whole: bytes(len(whole))),
        ("*.nbc", lambda whole: whole[: len(whole) // 2]),
    ):
        for entry in (tmp_path / "cache").rglob(pattern):
            entry.write_bytes(damage(entry.read_bytes()))
        assert run() == "compiling\n4 4.0\n"
    assert run() == "4 4.0\n"


TANH_OF_ONE = """
from tsmnet.dsp.kernels import functions, simd
from tsmnet.dsp.kernels.compiled import announcing_compilation, compiled

@compiled
def tanh(x):
    return simd.most(functions.tanh(simd.repeat(x)))

with announcing_compilation(lambda: print("compiling")):
    print(f"{tanh(1.0):.2f}")
"""


@pytest.mark.parametrize("cache_folder", ["", "elsewhere"])
@pytest.mark.slow
def test_a_change_to_a_helper_is_compiled_in_and_old_entries_go(tmp_path, cache_folder):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": cache_folder, "PYTHONPATH": str(tmp_path)}
        words = [sys.executable, "-B", "-m", "tsmnet.dsp.loop"]
        return subprocess.check_output(words, cwd=tmp_path, env=environment, text=True).split()

    package = tmp_path / "tsmnet"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "dsp/loop.py").write_text(TANH_OF_ONE)
    (package / "gone/__pycache__").mkdir(parents=True)
    (package / "gone/__pycache__/fft._analyse-85.py311.nbi").write_bytes(b"of a removed module")
    assert [run(), run()] == [["compiling", "0.76"], ["0.76"]]
    with (package / "audio/metadata/tags.py").open("a") as unrelated:
        unrelated.write("# nothing that a loop imports\n")
    assert run() == ["0.76"]
    helpers = package / "dsp/kernels/functions.py"
    helpers.write_text(helpers.read_text().replace("return 1 - 2 / (exp", "return 1 - 1 / (exp"))
    assert run() == ["compiling", "0.88"]
    assert sorted(entry.suffix for entry in tmp_path.rglob("*.nb?")) == [".nbc", ".nbi"]


ACCESSES = """
import numpy as np
from tsmnet.dsp.kernels.compiled import compiled, inlined
from tsmnet.dsp.kernels.simd import load, load_index, load_one, store, total

@inlined
def helper(row, at):
    return load(row, at)

@compiled
def access(kind, row, at):
    if kind == 0:
        return total(helper(row, at))
    if kind == 1:
        return total(load_one(row, at))
    if kind == 2:
        store(row, at, 0)
    if kind == 3:
        return load_index(row, at)
    return row[at] if kind == 4 else 0

def is_refused(kind, at):
    try:
        access(kind, np.zeros(300, "f4")[100:200], at)
    except IndexError:
        return True
    return False

for kind in range(5):
    allowed = [at for at in range(-2 * (kind < 4), 103) if not is_refused(kind, at)]
    print(allowed[0], allowed[-1], end=";")
"""


@pytest.mark.slow
def test_the_checked_mode_bounds_every_access_and_has_its_own_cache(tmp_path):
    def allowed(mode):
        environment = os.environ | {"TSMNET_CHECKED_LOOPS": mode, "NUMBA_CACHE_DIR": str(tmp_path)}
        words = [sys.executable, tmp_path / "loop.py"]
        return subprocess.check_output(words, env=environment, text=True)

    (tmp_path / "loop.py").write_text(ACCESSES)
    assert allowed("") == "-2 102;" * 4 + "0 102;"
    assert allowed("8") == "0 92;0 99;0 92;0 99;0 99;"
    assert allowed("16") == "0 84;0 99;0 84;0 99;0 99;"
