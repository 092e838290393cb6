import subprocess
import sys

import numpy as np
import pytest
import torch

from tests.support.audio import AUTHORS, noise
from tsmnet import Neuralgram, Stretcher, TsmnetError


@pytest.fixture(scope="module")
def stretcher():
    return Stretcher(AUTHORS / "1024x")


@pytest.mark.parametrize("shape", [(3001,), (1, 3001), (3, 3001), (2, 1), (0,)])
@pytest.mark.parametrize("convert", [np.float32, np.float64, torch.from_numpy])
def test_the_output_has_the_inputs_kind_and_the_exact_length(stretcher, shape, convert):
    audio = convert(np.random.default_rng(0).normal(0, 0.1, shape))
    output = stretcher(audio, 0.7)
    assert (type(output), output.dtype) == (type(audio), audio.dtype)
    assert tuple(output.shape) == (*shape[:-1], round(shape[-1] / 0.7))


def test_speed_one_gives_a_copy_of_the_input(stretcher):
    audio = noise(0.1).astype("f8") / 3
    output = stretcher(audio, 1)
    assert (output == audio).all() and not np.shares_memory(output, audio)


def test_a_stream_may_reuse_its_buffer(stretcher):
    audio, buffer = noise(0.5)[0, :10_000], np.empty(1000, "f4")

    def blocks():
        for block in np.split(audio, 10):
            buffer[:] = block
            yield buffer

    assert (np.concatenate(list(stretcher.stream(blocks(), 1.3))) == stretcher(audio, 1.3)).all()


@pytest.mark.parametrize(
    ("audio", "speed", "rate", "message"),
    [
        *[(noise(0.1), s, 22050, "from 0.25 to 4") for s in (0, -1, 5, np.nan, np.inf)],
        (noise(0.1), 2, 0, "sample_rate"),
        (noise(0.1, channels=2).T, 2, 22050, "transpose"),
        (np.zeros(100, np.int16), 2, 22050, "floating point"),
        (np.full(100, np.nan), 2, 22050, "NaN"),
    ],
)
def test_bad_arguments_are_refused(stretcher, audio, speed, rate, message):
    with pytest.raises(ValueError, match=message) as caught:
        stretcher(audio, speed, rate)
    assert isinstance(caught.value, TsmnetError)


def test_the_neuralgram_of_a_tensor_is_a_tensor():
    latent = Neuralgram(AUTHORS / "1024x")
    neuralgram = latent(torch.zeros(2, 3000))
    assert neuralgram.shape == (2, 64, 3)
    assert latent.inverse(neuralgram).size() == (2, 3072)


@pytest.mark.parametrize(
    ("code", "heavy"),
    [
        ("from tsmnet import Stretcher, Neuralgram", {"ray", "mlflow", "s3fs"}),
        ("import jobs.cli", {"ray", "mlflow", "torch", "numpy"}),
        ("import pipelines.catalog.single", {"ray", "mlflow", "pyarrow", "s3fs"}),
    ],
)
def test_imports_stay_light(code, heavy):
    words = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    assert not heavy & set(subprocess.check_output(words, text=True).split())
