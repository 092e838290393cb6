import os
import subprocess
import sys

LOOP = """
from tsmnet.dsp.compiled import announcing_compilation, compiled

@compiled
def twice(x):
    return 2 * x

with announcing_compilation(lambda: print("compiling")):
    print(twice(2), twice(2.0))
"""


def test_without_a_writable_cache_a_private_one_is_used_unless_others_can_write_there(tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    # Permissions do not stop root, so numba is told to look for no place by itself.
    faults = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": ""}

    def run():
        environment = os.environ | faults | {"TMPDIR": str(tmp_path)}
        return subprocess.check_output(
            [sys.executable, tmp_path / "loop.py"], env=environment, text=True
        )

    assert [run(), run()] == ["compiling\n4 4.0\n", "4 4.0\n"]
    (tmp_path / f"tsmnet-numba-{os.getuid()}").chmod(0o777)
    assert run() == "compiling\n4 4.0\n"
