"""Which device a torch network runs on."""

import torch

from tsmnet.errors import UsageError, first_line


def choose_device(name: str | None) -> torch.device:
    """The named device if it works, or else a GPU when there is one."""
    if name is None:
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UsageError(f"cannot use device {name!r}: {first_line(error)}") from None
