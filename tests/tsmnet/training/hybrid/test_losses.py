"""Each loss is least for the ideal output, and rises for the defect that it is there for."""

from dataclasses import replace

import numpy as np
import pytest
import soxr
import torch
from scipy.signal import fftconvolve

from tests.support.audio import noise
from tsmnet.models.hybrid.config import HybridConfig
from tsmnet.training.hybrid import examples, scenes
from tsmnet.training.hybrid.ideals import ideals_for
from tsmnet.training.hybrid.losses import measure
from tsmnet.training.hybrid.settings import HybridLosses

RATE = 22050
UNDECIDED = torch.zeros(1, 10, 12, 5)


@pytest.fixture
def scene(monkeypatch):
    """At speed 1, so that the truth is the ideal of real audio too."""
    monkeypatch.setattr(examples, "draw_speed", lambda _: 1.0)
    for odds in ("HISS_ODDS", "NEIGHBOUR_ODDS"):
        monkeypatch.setattr(examples, odds, 0)

    def play(instrument):
        monkeypatch.setattr(scenes, "choose_instruments", lambda *_: [instrument])
        return examples.scene_example(HybridConfig(), RATE, np.random.default_rng(3))

    return play


def losses(audio, example, logits=UNDECIDED):
    output = torch.tensor(audio, dtype=torch.float32)[None]
    terms = measure(output, [logits], ideals_for([example], np.random.default_rng(0)))
    return {name: float(value) for name, value in terms.items()}


def muffled(audio):
    return fftconvolve(audio, np.hanning(9) / 4, "same")


def detuned(audio):
    return soxr.resample(audio, RATE, RATE * 1.02)[: len(audio)]


def warbling(audio):
    return audio * (1 + 0.05 * np.sin(2 * np.pi * 30 * np.arange(len(audio)) / RATE))


def smeared(audio):
    """The same magnitudes, with every pulse spread over 25 ms."""
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random(257))
    return fftconvolve(audio, np.fft.irfft(turns), "same")


def holed(audio):
    return audio * (np.abs(np.arange(len(audio)) - len(audio) // 2) > 300)


def quieter(audio):
    return 0.8 * audio


@pytest.mark.parametrize(
    ("name", "instrument", "defect", "least"),
    [
        ("mel_distance", None, muffled, 0.5),
        ("scene_distance", scenes.wind, muffled, 0.5),
        ("partials", scenes.drone, detuned, 0.3),
        ("harmonics", scenes.voice, detuned, 0.2),
        ("purity", scenes.drone, warbling, 3),
        ("pulses", scenes.voice, smeared, 0.1),
        ("attacks", scenes.hits, smeared, 0.1),
        ("dropouts", scenes.drone, holed, 0.2),
        ("level", scenes.wind, quieter, 0.4),
    ],
)
def test_a_defect_raises_its_loss(scene, name, instrument, defect, least):
    example = scene(instrument or scenes.wind)
    ideal = example.truth
    if instrument is None:
        example = replace(example, truth=None, instruments=frozenset())
    assert losses(ideal, example)[name] < 2e-3
    assert losses(defect(ideal), example)[name] > least


@pytest.mark.parametrize(
    ("instrument", "expected"),
    [
        (None, "mel_distance partials pulses level"),
        (scenes.drone, "scene_distance partials purity level gate"),
        (scenes.notes, "scene_distance partials purity level"),
        (scenes.hits, "scene_distance partials attacks pre_echo"),
        (scenes.voice, "scene_distance partials harmonics pulses level gate waveform"),
        (scenes.wind, "scene_distance partials level"),
    ],
)
def test_a_loss_applies_only_where_it_knows_the_ideal(scene, instrument, expected):
    example = scene(instrument or scenes.wind)
    if instrument is None:
        example = replace(example, truth=None, instruments=frozenset())
    found = losses(noise(2)[0, : examples.LENGTH], example)
    assert found.keys() == {name for name, weight in HybridLosses() if weight}
    everywhere = {"peaks", "dropouts"}
    assert {name for name, value in found.items() if value} - everywhere == set(expected.split())


def test_the_gate_is_told_the_plain_cases_and_kept_from_saturating(scene):
    def gate(instrument, logit):
        example = scene(instrument)
        return losses(example.truth, example, UNDECIDED + logit / 2)["gate"]

    assert gate(scenes.voice, 5) < 0.01 < 4 < gate(scenes.voice, -5)
    assert gate(scenes.drone, -5) < 0.01 < 4 < gate(scenes.drone, 5)
    assert gate(scenes.wind, 6) == 0 < gate(scenes.wind, 12)


@pytest.mark.parametrize(
    ("name", "instrument", "defect", "least"),
    [
        ("waveform", scenes.solo, warbling, 2),
        ("peaks", scenes.solo, lambda audio: 1.2 * audio, 0.5),
        ("pre_echo", scenes.strokes, lambda audio: audio + 0.05 * np.roll(audio, -900), 2),
        ("onsets", scenes.hits, smeared, 1),
    ],
)
def test_a_defect_raises_a_loss_of_shapes(scene, name, instrument, defect, least):
    example = scene(instrument)
    ideal = example.truth
    if name == "onsets":
        example = replace(example, truth=None, instruments=frozenset())
    found = losses(ideal, example)
    assert found.keys() == HybridLosses.model_fields.keys()
    assert found[name] < 0.02
    assert losses(defect(ideal), example)[name] > least
