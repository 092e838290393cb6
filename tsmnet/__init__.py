"""Change the speed of audio without changing its pitch.

`Stretcher` is for arrays, `stretch_file` for files, `LiveStretcher` for players, and `RandomSpeed`
for augmentation.

The names in `__all__` are the public library. Every submodule is internal and may change.
"""

import lazy_loader

# The names are in `__init__.pyi`. Each is loaded on first use, so that `tsmnet --help` waits for no
# library, and arrays for no codec.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
