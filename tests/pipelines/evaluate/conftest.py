import numpy as np
import pytest

from jobs.evaluate import evaluate
from pipelines.data.demo import tune
from tests.support.audio import write
from tsmnet.models.folder import model_files, save_model
from tsmnet.models.loading import load_model
from tsmnet.training.hybrid.learner import HybridLearner
from tsmnet.training.hybrid.settings import HybridSettings
from tsmnet.training.learner import ComputeConfig

HOSTILE = "<img src=x onerror=alert(1)> $a_b$ 曲"


@pytest.fixture(scope="session")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    for number in range(12):
        audio = tune(np.random.default_rng(number), drums=True, voice=number % 2)[None, :44100]
        write(folder / ("sung" if number % 2 else HOSTILE) / f"<script>{number}.wav", audio)
    return folder


@pytest.fixture(scope="session")
def untrained(tmp_path_factory):
    settings = HybridSettings(model=load_model("hybrid").config)
    learner = HybridLearner(settings, ComputeConfig(), 0)
    folder = tmp_path_factory.mktemp("m") / "untrained"
    save_model(model_files(learner.config, learner.weights()), folder)
    return folder


@pytest.fixture(scope="session")
def report(clips, untrained, tmp_path_factory):
    out = tmp_path_factory.mktemp("report")
    evaluate(str(clips), str(out), ["hybrid", str(untrained), "wsola"], speed=["0.5", "1.5"])
    return out
