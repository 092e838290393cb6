"""Which device a torch network runs on."""

import warnings

import torch
from torch.nn.functional import conv1d

from tsmnet.errors import DeviceError, first_line


def choose_device(name: str | None) -> torch.device:
    """The named device if it works, or else a GPU when there is one that works."""
    if name is None:
        if not torch.cuda.is_available():
            return torch.device("cpu")
        if problem := gpu_problem():
            warnings.warn(f"using the CPU, because {problem}", stacklevel=2)
        return torch.device("cpu" if problem else "cuda")
    if name.startswith("cuda") and (problem := gpu_problem(name)):
        raise DeviceError(f"cannot use device {name!r}: {problem}")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise DeviceError(f"cannot use device {name!r}: {first_line(error)}") from None


def gpu_problem(name: str = "cuda") -> str | None:
    """Why torch cannot compute on the GPU, with the fix; None if it can."""
    build = f"torch {torch.__version__}"
    if not torch.backends.cuda.is_built():
        return (
            f"{build} is built without CUDA; a GPU needs an NVIDIA card and a CUDA build of torch"
        )
    # torch gives the reason, such as an old driver, only as a warning.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if torch.cuda.is_available():
                _compute_on(name)
                return None
            cause = first_line(Warning(caught[0].message)) if caught else "it finds no GPU"
        except RuntimeError as error:
            cause = first_line(error)
    return f"{build} cannot use CUDA ({cause}); {_fix_for(cause)}"


def _compute_on(name: str) -> None:
    """A card that torch has no kernels for is available, and allocates, but fails here."""
    with torch.inference_mode(False), torch.enable_grad():  # whatever mode the caller is in
        weight = torch.ones(4, 4, 3, device=name, requires_grad=True)
        output = conv1d(torch.ones(1, 4, 16, device=name), weight)[0]
        total = (output @ output.T).sum()
        total.backward()
    total.item()


def _fix_for(cause: str) -> str:
    if "no kernel image" in cause or "not compatible" in cause:
        return "install a torch that is built for this card: a P100 or V100 needs CUDA 12.6"
    if "out of memory" in cause or "busy" in cause:
        return "end whatever else holds the GPU; `nvidia-smi` lists it"
    return (
        "check that `nvidia-smi` works there, and that its driver supports"
        f" CUDA {torch.version.cuda}"
    )
