"""Change the speed of audio without changing its pitch.

`Stretcher` is for arrays, `stretch_file` for files, `LiveStretcher` for players, and `RandomSpeed`
for augmentation.

The names in `__all__` are the public library. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tsmnet.errors import TsmnetError

if TYPE_CHECKING:
    from tsmnet.api.files import StretchedFile, stretch_file
    from tsmnet.api.live import LiveStretcher
    from tsmnet.api.neuralgram import Neuralgram
    from tsmnet.api.random_speed import RandomSpeed
    from tsmnet.api.stretcher import Stretcher
    from tsmnet.api.time_map import TimeMap

__all__ = [
    "LiveStretcher",
    "Neuralgram",
    "RandomSpeed",
    "StretchedFile",
    "Stretcher",
    "TimeMap",
    "TsmnetError",
    "stretch_file",
]
_MODULES = {
    "LiveStretcher": "live",
    "Neuralgram": "neuralgram",
    "RandomSpeed": "random_speed",
    "StretchedFile": "files",
    "Stretcher": "stretcher",
    "TimeMap": "time_map",
    "stretch_file": "files",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `tsmnet --help` waits for no library, and arrays for no codec.
    if name in _MODULES:
        return getattr(import_module(f"tsmnet.api.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'tsmnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
