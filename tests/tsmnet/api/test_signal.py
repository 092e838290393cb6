"""What each way of asking does to the sound."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import hilbert

from tests.support.audio import AUTHORS, decibels, noise, strongest_pitch, tone
from tests.support.installs import needs_full_install
from tsmnet import Stretcher, TimeMap, TsmnetError
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.models.loading import load_model
from tsmnet.stretch.spec import Pitch
from tsmnet.stretch.streaming import stretch_blocks

RATE = 22050
stretch = Stretcher()


def beeps(times, seconds):
    audio = np.zeros(round(seconds * RATE), "f4")
    for time in times:
        beep = tone(0.01, RATE, 2000)[0]
        audio[round(time * RATE) :][: len(beep)] = beep
    return audio


def beep_times(audio):
    loud = np.flatnonzero(np.abs(audio) > 0.15)
    return loud[np.diff(loud, prepend=-RATE) > RATE // 10] / RATE


@pytest.mark.parametrize(
    ("speed", "pitch"), [(0.8, -2), (0.4, 12), (0.05, 0), (8, 0), (0.05, 24), (8, -24), (None, 7)]
)
def test_speed_and_pitch_are_independent_over_the_whole_range(speed, pitch):
    audio = tone(speed or 1)[0]
    output = stretch(audio, speed, RATE, pitch=pitch)
    assert len(output) == round(len(audio) / (speed or 1))
    assert strongest_pitch(output, RATE) == pytest.approx(440 * 2 ** (pitch / 12), rel=0.002)
    assert abs(decibels(output, audio)) < 0.5


@pytest.mark.parametrize(
    "model",
    ["hybrid", "wsola", "phase-vocoder", pytest.param(AUTHORS / "256x", marks=needs_full_install)],
)
@pytest.mark.parametrize(("speed", "pitch_ratio"), [(8, 1 / 4), (0.05, 4)])
def test_blocks_change_nothing_at_the_extremes(model, speed, pitch_ratio):
    audio, loaded = noise(speed, 8000) + tone(speed, 8000), load_model(model)

    def cut(blocks, seconds):
        parts, time_map = np.array_split(audio, blocks, 1), LinearMap.constant(speed)
        options = {"pitch": Pitch(pitch_ratio), "block_seconds": seconds}
        return np.hstack(list(stretch_blocks(loaded, parts, time_map, 8000, 1, **options)))

    np.testing.assert_allclose(cut(1, 4), cut(37, 0.05), atol=1e-5)


def test_a_time_map_puts_each_moment_where_it_says():
    time_map = TimeMap.from_seconds([(1, 2), (2, 2.5)])
    output = stretch(beeps([0.5, 1, 1.5, 2.5], 3), time_map, RATE)
    assert len(output) == 3 * RATE
    np.testing.assert_allclose(beep_times(output), [1, 2, 2.25, 2.75], atol=0.003)


def test_a_ramp_changes_the_speed_evenly_as_it_plays():
    times = np.arange(0.25, 3, 0.5)
    output = stretch(beeps(times, 3), TimeMap.ramp(0.5, 1.5), RATE)
    assert len(output) == 3 * RATE
    heard = beep_times(output)
    np.testing.assert_allclose(0.5 * heard + heard**2 / 6, times, atol=0.004)


@pytest.mark.parametrize(
    "speed", [0.8, TimeMap.ramp(0.7, 1.2, seconds=0.3), TimeMap.from_seconds([(0.2, 0.3)])]
)
def test_a_stream_gives_what_a_call_gives(speed):
    audio = noise(0.5)[0] + tone(0.5)[0]
    speed = pickle.loads(pickle.dumps(speed))
    streamed = np.hstack(list(stretch.stream(np.array_split(audio, 9), speed, RATE, pitch=-2)))
    np.testing.assert_allclose(streamed, stretch(audio, speed, RATE, pitch=-2), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TimeMap.from_seconds([(2, 1), (1, 2)]), r"pair \(1, 2\): both times"),
        (lambda: TimeMap.from_seconds([(9, 1)]), "from 0.05 to 8, not 9"),
        (lambda: TimeMap.from_seconds([(1, np.nan)]), "both times"),
        (lambda: TimeMap.from_seconds([]), "at least one"),
        (lambda: TimeMap.ramp(1, 9), "from 0.05 to 8, not 9"),
        (lambda: TimeMap.ramp(1, 2, 0), "above 0"),
        (lambda: stretch.stream([], TimeMap.ramp(1, 2), RATE), "give the ramp its `seconds`"),
        (lambda: stretch(tone(), TimeMap.from_seconds([(5, 6)]), RATE), "the audio ends at 1.00"),
    ],
)
def test_an_impossible_time_map_is_refused(call, message):
    with pytest.raises(TsmnetError, match=message):
        call()


# At 1 / 1.1 and 1 / 1.5 the tone comes round exactly out of phase.
@pytest.mark.parametrize("speed", [0.8, 1 / 1.1, 1 / 1.5, 3, TimeMap.ramp(0.7, 1)])
def test_a_loop_joins_without_a_jump_or_a_dip(speed):
    output = stretch(tone(1, 44100, 55)[0], speed, 44100, loop=True)
    assert np.abs(np.diff(output, append=output[0])).max() < 1.1 * 0.4 * 2 * np.pi * 55 / 44100
    np.testing.assert_allclose(np.abs(hilbert(output)), 0.4, rtol=0.06)


def test_a_loop_keeps_its_beats_and_the_level_of_its_noise():
    output = stretch(beeps([0, 0.5, 1, 1.5], 2), 0.8, RATE, loop=True, pitch=1)
    np.testing.assert_allclose(beep_times(output), [0, 0.625, 1.25, 1.875], atol=0.003)
    hiss = stretch(noise(2)[0], 0.8, RATE, loop=True)
    assert abs(decibels(hiss[-RATE * 7 // 20 : -RATE * 3 // 20], hiss[:RATE])) < 0.7


@given(
    samples=st.one_of(st.integers(0, 40), st.integers(0, 3000)),
    speed=st.floats(0.05, 8),
    end=st.one_of(st.none(), st.floats(0.05, 8)),
    loop=st.booleans(),
)
def test_any_length_at_any_speed_has_the_exact_length(samples, speed, end, loop):
    audio = noise(1, 3000, 2)[:, :samples]
    output = stretch(audio, TimeMap.ramp(speed, end) if end else speed, 8000, loop=loop)
    assert abs(output.shape[1] - 2 * samples / (speed + (end or speed))) <= 0.5 + 1e-6
    assert np.abs(output).max(initial=0) < 2
