"""What is said of a GPU that does not work. The faults are put into torch."""

import warnings

import pytest
import torch

from tsmnet.errors import UsageError
from tsmnet.models import devices


@pytest.fixture
def cuda_build(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)


def test_a_cpu_build_is_named(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    with pytest.raises(UsageError, match="built without CUDA"):
        devices.choose_device("cuda:1")


def test_an_old_driver_is_named(cuda_build, monkeypatch):
    old = "CUDA initialization: The NVIDIA driver on your system is too old"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: warnings.warn(old, stacklevel=1))
    assert old in devices.gpu_problem() and "nvidia-smi" in devices.gpu_problem()


def test_a_card_without_kernels_is_passed_over(cuda_build, monkeypatch):
    def compute(_):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_compute_on", compute)
    with pytest.warns(UserWarning, match="a P100 or V100 needs CUDA 12.6"):
        assert devices.choose_device(None).type == "cpu"


def test_the_trial_itself_runs(cuda_build, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with torch.no_grad():
        assert devices.gpu_problem("cpu") is None
