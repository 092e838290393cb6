"""Change the speed of audio without changing its pitch.

The names in `__all__` are the public library. Every submodule is internal and may change.
"""

from typing import TYPE_CHECKING, Any

from tsmnet.errors import TsmnetError

if TYPE_CHECKING:
    from tsmnet.api import Neuralgram, Stretcher

__all__ = ["Neuralgram", "Stretcher", "TsmnetError"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `tsmnet --help` does not wait for torch.
    if name in __all__:
        from tsmnet import api

        return getattr(api, name)
    raise AttributeError(f"module 'tsmnet' has no attribute {name!r}")
