import io
import subprocess
import sys

import numpy as np
import pytest
import soundfile
import torch

from tests.support import clicks
from tests.support.audio import AUTHORS, encoded, noise
from tsmnet import Neuralgram, Stretcher, TimeMap, TsmnetError

USING_THE_DEFAULT_MODEL = (
    "import numpy, tsmnet; tsmnet.RandomSpeed()(numpy.ones(9), 8000); tsmnet.Neuralgram"
)


@pytest.fixture(scope="module")
def stretcher():
    return Stretcher(AUTHORS / "1024x")


@pytest.mark.parametrize("shape", [(3001,), (1, 3001), (3, 3001), (2, 1), (0,)])
@pytest.mark.parametrize("convert", [np.float32, np.float64, torch.from_numpy])
def test_the_output_has_the_inputs_kind_and_the_exact_length(stretcher, shape, convert):
    audio = convert(np.random.default_rng(0).normal(0, 0.1, shape))
    output = stretcher(audio, 0.7, 22050)
    assert (type(output), output.dtype) == (type(audio), audio.dtype)
    assert tuple(output.shape) == (*shape[:-1], round(shape[-1] / 0.7))


def test_speed_one_gives_a_copy_of_the_input(stretcher):
    audio = noise(0.1).astype("f8") / 3
    output = stretcher(audio, 1, 22050)
    assert (output == audio).all() and not np.shares_memory(output, audio)


def test_a_stream_may_reuse_its_buffer(stretcher):
    audio, buffer = noise(0.5)[0, :10_000], np.empty(1000, "f4")

    def blocks():
        for block in np.split(audio, 10):
            buffer[:] = block
            yield buffer

    assert (
        np.concatenate(list(stretcher.stream(blocks(), 1.3, 22050))) == stretcher(audio, 1.3, 22050)
    ).all()


@pytest.mark.parametrize(
    ("audio", "speed", "rate", "message"),
    [
        *[(noise(0.1), s, 22050, "from 0.05 to 8") for s in (0, -1, 9, np.nan, np.inf)],
        (noise(0.1), 2, 0, "sample_rate"),
        (noise(0.1, channels=2).T, 2, 22050, "transpose"),
        (noise(0.1, channels=2)[None], 2, 22050, "`batch` takes several"),
        ([noise(0.1), noise(0.2)], 2, 22050, "`batch` takes several"),
        ("song.wav", 2, 22050, "`stretch_file` takes files"),
        (None, 2, 22050, "not NoneType"),
        (noise(0.1), None, 22050, "give a speed"),
        (noise(0.1), "fast", 22050, "must be a number, not 'fast'"),
        (noise(0.1), [1, 2], 22050, "must be a number, not list"),
        (noise(0.1), 2, None, "give the audio's sample_rate"),
        (noise(0.1), 2, "high", "sample_rate must be a number"),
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
        (USING_THE_DEFAULT_MODEL, {"torch", "librosa", "av", "pyarrow"}),
        ("import jobs.cli", {"ray", "mlflow", "torch", "numpy"}),
        ("import pipelines.single.file", {"ray", "mlflow", "pyarrow", "s3fs"}),
    ],
)
@pytest.mark.slow
def test_imports_stay_light(code, heavy):
    words = [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"]
    assert not heavy & set(subprocess.check_output(words, text=True).split())


def test_the_speed_may_be_named_and_the_sample_rate_is_required(stretcher):
    audio = noise(0.1)
    assert (stretcher(audio, speed=0.8, sample_rate=22050) == stretcher(audio, 0.8, 22050)).all()
    assert (next(stretcher.stream([audio], speed=1, sample_rate=22050)) == audio).all()
    for call, given in (
        (stretcher, audio),
        (stretcher.stream, [audio]),
        (stretcher.batch, [audio]),
    ):
        with pytest.raises(TsmnetError, match="sample_rate"):
            call(given, 0.8)


@pytest.mark.parametrize("shape", [(32, 2), (64, 1), (512, 2)])
def test_a_stream_catches_transposed_blocks(stretcher, shape):
    with pytest.raises(TsmnetError, match="transpose"):
        list(stretcher.stream([np.zeros(shape)] * 3, 2, 22050))


@pytest.mark.parametrize(
    "call",
    [
        lambda: Stretcher(3),
        lambda: Stretcher().stream(3, 2, 8000),
        lambda: Stretcher()(noise(0.1), 2, 8000, pitch="up"),
        lambda: TimeMap([(1, 2)]),
        lambda: TimeMap.from_seconds([1, 2]),
        lambda: TimeMap.ramp(None, 1),
    ],
)
def test_a_wrong_type_is_our_error_and_a_type_error(call):
    with pytest.raises(TypeError) as caught:
        call()
    assert isinstance(caught.value, TsmnetError)


@pytest.mark.parametrize(
    "time_map", [TimeMap.from_seconds([(0.5, 1), (1.2, 1.5)]), TimeMap.ramp(0.6, 1.4)]
)
def test_a_time_map_moves_labels_to_where_their_sound_lands(time_map):
    audio = soundfile.read(io.BytesIO(clicks.clicks()), dtype="float32")[0]
    times = time_map.to_output(clicks.TIMES, clicks.SECONDS)
    clicks.assert_on_clicks(
        times, encoded(Stretcher()(audio, time_map, clicks.RATE)[None], clicks.RATE)
    )
    assert time_map.to_source(times[1], clicks.SECONDS) == pytest.approx(clicks.TIMES[1])
    with pytest.raises(TsmnetError, match="source_seconds"):
        TimeMap.ramp(1, 2).to_output(1)
