"""A Windows Python that runs under Wine."""

import shutil
import sys
from pathlib import Path

from infra.compat.environments import WORK, from_conda_forge, run

PYTHON = "3.12"
TOOLS = {"wine": "wine wine64", "x86_64-w64-mingw32-ld": "binutils-mingw-w64-x86-64"}
WINDOWS = WORK / "windows-tools"
# Under Wine, Python does not start if its output goes to a file, as it does in a logged run.
THROUGH_PIPES = ["bash", "-o", "pipefail", "-c", ': | "$@" 2>&1 | cat', "bash"]
VARIABLES = {
    "WINEPREFIX": str(WINDOWS / "prefix"),
    "WINEDEBUG": "-all",
    # Wine 8 lacks parts of the C runtime and of WMI: take Microsoft's runtime, and do without WMI.
    # After its debugger has run, a program that crashed would seem to have succeeded.
    "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase=n,b;wbemprox=;winedbg.exe=",
    "LC_ALL": "C.UTF-8",  # by which Wine reads this machine's file names
}


def windows_python(folder: Path, *requirements: object) -> list[object]:
    """The command of a Python with these packages, to be run with `VARIABLES`."""
    if missing := [packages for tool, packages in TOOLS.items() if not shutil.which(tool)]:
        sys.exit(f"error: install Debian's {' '.join(missing)}, or their like")
    if not (WINDOWS / "python").exists():
        options = ["--platform", "win-64", "--no-pyc", f"python={PYTHON}"]
        from_conda_forge(WINDOWS / "python", *options, CONDA_OVERRIDE_WIN="10")
    _make_prefix()
    shutil.copytree(WINDOWS / "python", folder, symlinks=True)
    target = ["--target", folder / "Lib/site-packages", "--only-binary", ":all:"]
    target += ["--platform", "win_amd64", "--python-version", PYTHON]
    # pip reads markers for this machine, so what only Windows needs is named here.
    wanted = [*requirements, "colorama"]
    run(sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", *target, *wanted)
    return [*THROUGH_PIPES, "wine", folder / "python.exe"]


def _make_prefix() -> None:
    """Rust extensions take random numbers from a library that Wine 8 lacks, so one is made."""
    library = WINDOWS / "prefix/drive_c/windows/system32/bcryptprimitives.dll"
    if library.exists():
        return
    variables = VARIABLES | {"WINEDLLOVERRIDES": "mscoree,mshtml="}
    run("wine", "winecfg", "-v", "win10", cwd=WINDOWS, **variables)
    exports = "LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng=advapi32.SystemFunction036\n"
    (WINDOWS / "random.def").write_text(exports, encoding="ascii")
    run("x86_64-w64-mingw32-as", "-o", "empty.o", "/dev/null", cwd=WINDOWS)
    link = ["x86_64-w64-mingw32-ld", "--shared", "-e", 0, "-o", library]
    run(*link, "empty.o", "random.def", cwd=WINDOWS)
