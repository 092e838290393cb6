"""Each hit is played once and on time, and claps stay claps."""

import numpy as np
import pytest
from scipy.signal import lfilter

from tests.support.audio import noise, tone
from tests.support.loops import drum_loops
from tsmnet import LiveStretcher, Stretcher, TimeMap
from tsmnet.quality.hits import doubled_hits, grain_loss

RATE = 44100
MOMENTS = np.array([0.31, 0.62, 0.74, 1.13, 1.5, 1.59, 2.02, 2.4])


def over_a_ringing_background():
    audio = sum(tone(3, RATE, pitch, level=0.05) for pitch in (98, 311, 523, 1245))
    audio += noise(3, RATE, level=0.002)
    for seed, moment in enumerate(MOMENTS):
        hit = noise(0.2, RATE, seed=seed + 1, level=0.2) * np.exp(-np.arange(RATE // 5) / 700)
        audio[:, round(moment * RATE) :][:, : hit.shape[1]] += hit
    return audio


def applause():
    random = np.random.default_rng(0)
    claps = (random.random(3 * RATE) < 300 / RATE) * random.exponential(0.2, 3 * RATE)
    ring = lfilter([1], [1, -0.99], claps**2) ** 0.5
    return (ring * noise(3, RATE, level=0.3) + noise(3, RATE, seed=1, level=0.03)).astype("f4")


def stretched(name, audio, speed, rate):
    if name != "stream":
        return Stretcher(name)(audio, speed, rate)
    live = LiveStretcher(rate, len(audio), speed)
    return np.hstack([live.process(audio), live.flush()])


def doubled(name, clips, speed):
    return np.nanmean(
        [doubled_hits(a, stretched(name, a, speed, rate), speed, rate) for a, rate in clips]
    )


@pytest.mark.parametrize("name", ["hybrid", "live", "stream"])
@pytest.mark.parametrize("speed", [0.25, 0.5, 0.75])
@pytest.mark.slow
def test_hits_come_once(name, speed):
    assert doubled(name, [(over_a_ringing_background(), RATE)], speed) == 0
    assert doubled(name, drum_loops(), speed) < 8


def test_plain_wsola_doubles_them():
    assert doubled("wsola", [(over_a_ringing_background(), RATE)], 0.5) > 30
    assert doubled("wsola", drum_loops(), 0.5) > 30


@pytest.mark.parametrize("gap", [0.005, 0.008, 0.013])
@pytest.mark.parametrize("speed", [0.25, 0.5])
def test_a_hit_just_after_a_faint_attack_is_on_time(gap, speed):
    audio, decay = noise(1, RATE, level=0.003)[0], np.exp(-np.arange(RATE // 5) / 900)
    for moment, level, seed in ((0.5 - gap, 0.008, 1), (0.5, 0.3, 2)):
        audio[round(moment * RATE) :][: len(decay)] += noise(0.2, RATE, 1, seed, level)[0] * decay
    start = (np.abs(Stretcher()(audio, speed, RATE)) > 0.15).argmax() / RATE
    assert start == pytest.approx(0.5 / speed, abs=0.002)


@pytest.mark.parametrize("name", ["live", "stream"])
@pytest.mark.parametrize("gap", [0.008, 0.01])
def test_the_second_stroke_of_a_flam_comes_once(name, gap):
    audio, decay = noise(1, RATE, level=0.001), np.exp(-np.arange(RATE // 5) / 60)
    for moment, level, seed in ((0.5 - gap, 0.03, 1), (0.5, 0.3, 2)):
        audio[:, round(moment * RATE) :][:, : len(decay)] += (
            noise(0.2, RATE, 1, seed, level) * decay
        )
    output = np.abs(stretched(name, audio, 0.5, RATE)[0])
    first, second = round((1 - 2 * gap) * RATE), RATE
    between = output[first + RATE // 200 : second - RATE // 500]
    assert between.max() < 0.3 * output[second:].max()


@pytest.mark.parametrize("name", ["hybrid", "live"])
@pytest.mark.parametrize(
    "anchors",
    [[(3, 12)], [(3, 1.5)], [(0.615, 2), (0.745, 2.1), (1.55, 5), (3, 6)]],
    ids=["slow", "fast", "bent near hits"],
)
def test_each_starts_at_its_mapped_moment(name, anchors):
    output = Stretcher(name)(over_a_ringing_background(), TimeMap.from_seconds(anchors), RATE)
    slopes = np.abs(np.diff(output[0], 2))
    for due in np.interp(MOMENTS, *np.array([(0, 0), *anchors]).T):
        near = slopes[round((due - 0.02) * RATE) :][: RATE // 25]
        start = (near > 0.3 * near.max()).argmax() / RATE - 0.02
        assert abs(start) < 0.004


@pytest.mark.parametrize("speed", [0.25, 0.5])
def test_applause_keeps_its_claps(speed):
    audio = applause()
    ours, plain = (
        grain_loss(audio, stretched(name, audio, speed, RATE), speed, RATE)
        for name in ("hybrid", "phase-vocoder")
    )
    assert ours < 0.7 < plain
