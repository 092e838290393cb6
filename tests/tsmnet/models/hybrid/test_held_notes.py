"""A held note keeps its level, whatever plays beside it and whatever the networks say."""

import numpy as np
import pytest
from scipy.signal import butter, correlate, sosfiltfilt

from tests.support.audio import noise, tone
from tests.support.loops import sample
from tsmnet import LiveStretcher, Stretcher, TimeMap
from tsmnet.models.hybrid.stages.network import NetworkStream
from tsmnet.quality.dropouts import dropout

RATE = 44100
TIME = np.arange(2 * RATE) / RATE
models = pytest.mark.parametrize("name", ["hybrid", "live"])


@pytest.fixture
def wild_networks(monkeypatch):
    """Every control of every pass jumps between its extremes, in each band by itself."""
    plain, random = NetworkStream.__call__, np.random.default_rng(0)

    def wild(self, features, *, is_end):
        steps = random.normal(0, 0.6, plain(self, features, is_end=is_end).shape)
        phases = steps.cumsum(0) + random.uniform(0, 7, steps.shape[1:])
        return (3 * np.sin(phases)).clip(-1, 1).astype("f4")

    monkeypatch.setattr(NetworkStream, "__call__", wild)


def note(hertz):
    return sum(0.3 / k**2 * np.sin(2 * np.pi * hertz * k * TIME) for k in range(1, 5)).astype("f4")


def hats(length=2 * RATE):
    audio, hit = np.zeros(length + 4000), noise(1, RATE, level=0.3)[0, :4000]
    for start in range(7001, length, 9473):
        audio[start : start + 4000] += hit * np.exp(-np.arange(4000) / 500)
    return sosfiltfilt(butter(6, 5000, "high", fs=RATE, output="sos"), audio[:length]).astype("f4")


def talker():
    phase = 2 * np.pi * np.cumsum(140 * 2 ** (0.3 * np.sin(7 * TIME))) / RATE
    buzz = sum(np.sin(k * phase) / k for k in range(1, 20))
    return (0.25 * buzz * (np.sin(19 * TIME) > 0)).astype("f4")


def lowest_level(output, hertz):
    """Of the note's fundamental, in dB."""
    turned = output * np.exp(-2j * np.pi * hertz * np.arange(len(output)) / RATE)
    levels = np.abs(sosfiltfilt(butter(6, min(hertz / 2, 50), fs=RATE, output="sos"), turned))
    return 20 * np.log10(levels[RATE // 5 : -RATE // 5].min() / 0.15)


@models
@pytest.mark.parametrize(
    ("hertz", "speed", "options"),
    [
        (110, 0.5, {}),
        (330, 0.8, {}),
        (523, 0.97, {}),
        (196, 1.4, {}),
        (147, 1, {"pitch": 3}),
        (262, 0.7, {"pace": "speech"}),
        (392, TimeMap.from_seconds([(0.7, 1.4), (1.3, 1.8), (2, 2.6)]), {}),
    ],
)
def test_no_control_cancels_a_note_under_hats(wild_networks, name, hertz, speed, options):
    output = Stretcher(name)(note(hertz) + hats(), speed, RATE, **options)
    assert lowest_level(output, hertz * 2 ** (options.get("pitch", 0) / 12)) > -2.5


@models
@pytest.mark.parametrize("speed", [0.5, 0.85, 1.5])
def test_no_control_cancels_a_note_beside_another_stem(wild_networks, name, speed):
    held, _ = Stretcher(name).batch([note(415), talker() + hats()], speed, RATE, linked=True)
    assert lowest_level(held, 415) > -2.5


def test_nor_in_a_live_stream_that_is_steered(wild_networks):
    live, audio = LiveStretcher(RATE, 2), np.stack([note(247) + hats(), talker()])
    blocks = []
    for speed, block in zip((0.6, 1.3, 0.9, 0.5), np.split(audio, 4, 1), strict=True):
        live.speed = speed
        blocks.append(live.process(block))
    assert lowest_level(np.hstack([*blocks, live.flush()])[0], 247) > -2.5


@models
@pytest.mark.parametrize("speed", [0.6, 1.3])
def test_a_note_comes_out_as_it_would_alone(name, speed):
    """In its very phase, but for the little by which the two renderings may differ."""
    stretch, low = Stretcher(name), butter(8, 2500, fs=RATE, output="sos")
    alone = stretch(note(220), speed, RATE)
    for mix in (note(220) + hats(), np.stack([note(220), hats()])):
        output = sosfiltfilt(low, np.atleast_2d(stretch(mix, speed, RATE))[0])
        assert np.abs(output - alone)[RATE // 5 : -RATE // 5].max() < 0.3 * np.abs(alone).max()


@models
@pytest.mark.parametrize("recording", ["bass_woodsy_c", "guit_harmonics", "ambi_glass_hum"])
def test_real_notes_hold_alone_and_under_hats(name, recording):
    source = sample(recording)[0].mean(0)[: 3 * RATE]
    source *= 0.5 / np.abs(source).max()
    for mix, speed in ((source, 0.8), (source + hats(len(source)), 0.6), (source, 1.3)):
        output = Stretcher(name)(mix, speed, RATE)
        assert dropout(source[None], output[None], speed, RATE, 0) < 4


@models
@pytest.mark.parametrize("speed", [0.99, 1.03])
def test_copies_of_a_kick_stay_alike(name, speed):
    kick, starts = sample("bd_haus")[0].mean(0), 9000 + 17003 * np.arange(6)
    audio = np.zeros(3 * RATE, "f4")
    for start in starts:
        audio[start : start + len(kick)] += kick
    output = Stretcher(name)(audio, speed, RATE)
    first, *others = (output[round(start / speed) - 100 :][:6000] for start in starts)
    for other in others:
        likeness = correlate(np.pad(first, 50), other, "valid").max()
        assert likeness > 0.97 * np.linalg.norm(first) * np.linalg.norm(other)


@models
@pytest.mark.parametrize("speed", [0.5, 0.8, 1.5])
def test_the_highest_tones_keep_their_level(name, speed):
    for hertz in (17_000, 18_200, 19_000):
        audio = tone(0.5, RATE, hertz)
        output = Stretcher(name)(audio, speed, RATE)
        assert output.std() == pytest.approx(audio.std(), rel=0.025)
