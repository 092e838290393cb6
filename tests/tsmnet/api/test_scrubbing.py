"""A player's controls: freezing, running backward, looping, and formants."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import find_peaks

from tests.support.audio import decibels, noise, tone
from tests.support.loops import drum_loops
from tsmnet import LiveStretcher, Stretcher, TsmnetError

RATE = 44100
NOTES = np.array([110, 138.59, 164.81, 220, 659.26])
CHORD = sum(tone(2, RATE, hertz, level=0.1) for hertz in NOTES)


def blocks(live, seconds, source):
    return np.hstack([live.play(441, source) for _ in range(round(100 * seconds))])


def partials(audio, notes=NOTES):
    """The frequency and the level of each, in one second or more."""
    size = 1 << 21
    spectrum = np.abs(np.fft.rfft(audio * np.hanning(len(audio)), size)) * 4 / len(audio)
    spans = (np.outer(notes, [0.97, 1.03]) * size / RATE).astype(int)
    tops = np.array([low + spectrum[low:high].argmax() for low, high in spans])
    return tops * RATE / size, spectrum[tops]


def largest_bend(audio):
    return np.abs(np.diff(audio, 2)).max()


@pytest.mark.parametrize("pitch", [0, 3])
def test_a_frozen_chord_keeps_its_pitch_and_its_level_for_ten_seconds(pitch):
    live, file = LiveStretcher(RATE, 1, 0.8, pitch), io.BytesIO(CHORD.tobytes())

    def read(count):
        return live.read(count, lambda samples: np.frombuffer(file.read(4 * samples), "f4"))[0]

    before = read(RATE // 2)
    live.speed, place = 0, live.position
    held = np.hstack([read(441) for _ in range(1000)])
    assert live.position == place == pytest.approx(0.4 * RATE)
    notes = NOTES * 2 ** (pitch / 12)
    for second in (held[2000:][:RATE], held[-RATE:]):
        hertz, levels = partials(second, notes)
        assert np.abs(1200 * np.log2(hertz / notes)).max() < 2
        assert np.abs(20 * np.log10(levels / 0.1)).max() < 1
        assert np.mean(second**2) == pytest.approx(np.sum(levels**2) / 2, rel=0.02)  # no buzz
    live.speed = 0.8
    whole = np.hstack([before, held, read(RATE // 2)])
    assert live.position == pytest.approx(0.8 * RATE)
    assert largest_bend(whole[3000:]) < 1.5 * largest_bend(before[3000:])


def test_frozen_noise_keeps_its_level_and_does_not_repeat():
    live, hiss = LiveStretcher(RATE, 2, 0), noise(1, RATE, 2)
    live.speed = 1
    blocks(live, 0.3, hiss)
    live.speed = 0
    held = blocks(live, 3, hiss)[:, 2000:]
    assert abs(decibels(held, hiss)) < 1 and abs(np.corrcoef(held)[0, 1]) < 0.1
    echoes = np.fft.irfft(np.abs(np.fft.rfft(held[0])) ** 2)
    assert np.abs(echoes[50:RATE]).max() < 0.05 * echoes[0]


def test_real_recordings_freeze_steadily_and_run_backward():
    for audio, rate in list(drum_loops())[:3]:
        live = LiveStretcher(rate, len(audio))
        live.play(rate // 2, audio)
        live.speed = 0
        held = live.play(3 * rate, audio)
        assert abs(decibels(held[:, rate : 2 * rate], held[:, 2 * rate :])) < 1
        assert abs(decibels(held, audio[:, rate // 2 - 2000 : rate // 2 + 2000])) < 4
        live.reset(rate)
        live.speed = -1
        backward = live.play(rate // 2, audio)[:, 2000:]
        expected = audio[:, :rate][:, ::-1][:, 2000 : rate // 2]
        assert decibels(backward - expected, expected) < -20 and live.position == rate // 2


@pytest.mark.parametrize("speed", [0.7, -1.3])
@pytest.mark.parametrize("loop", [(5000, 15_123), (0, 20_000), (3000, 10**6)])
def test_a_loop_and_a_reversal_do_not_click(speed, loop):
    audio = tone(20_000 / RATE, RATE, 331)
    live = LiveStretcher(RATE, 1, speed)
    live.reset(10_000)
    live.loop = loop = (loop[0], min(loop[1], 20_000)) if speed < 0 else loop
    played, places = [], []
    for number in range(300):
        live.speed = speed * (-1 if 150 < number < 160 else 1)
        played.append(live.play(441, audio))
        places.append(live.position)
    assert loop[0] <= min(places) < loop[0] + 1000 and max(places) <= min(loop[1], 20_000)
    assert largest_bend(np.hstack(played)[0, 3000:]) < 4 * largest_bend(audio[0])


@settings(max_examples=15)
@given(st.lists(st.tuples(st.sampled_from([1, -1, 0]), st.integers(1, 3000)), max_size=8))
def test_position_names_the_sample_that_is_heard(moves):
    """Each sample's value is its place, and at speed 1 the stretcher changes nothing."""
    ramp = np.linspace(0, 1, 8001, dtype="f4")[None, :-1]
    live = LiveStretcher(8000, 1)
    live.loop = 2000, 5000
    live.reset(3000)
    for live.speed, count in [*moves, (1, 2000)]:
        before = live.position
        live.play(count, lambda start, samples: ramp[:, start : start + samples])
        assert live.speed or live.position == before
    places, heard = [], []
    for _ in range(81):  # a whole lap, so that the step at the join is a small part of it
        places.append(live.position)
        heard.append(8000 * live.play(37, ramp)[0, 0])
    assert np.median(np.abs(np.subtract(heard, places))) < 0.5
    assert all(place == round(place) for place in places)


@pytest.mark.parametrize("speed", [1, -1, 0.7, -1.3])
def test_clicks_are_heard_at_their_position_after_much_scrubbing(speed):
    random, clicks = np.random.default_rng(0), np.array([12_000, 24_000, 36_000])
    audio = random.normal(0, 1e-4, (1, 60_000)).astype("f4")
    audio[0, clicks] = 0.8
    live = LiveStretcher(RATE, 1)
    live.loop = 5000, 45_000
    live.reset(9000)
    for live.speed in random.choice([1, -1, 0, 0.7, -1.3, 2], 60).tolist():
        live.play(int(random.integers(1, 9000)), audio)
    live.speed = speed
    live.play(12_000, audio)
    places, played = [], []
    for _ in range(600):
        places.append(live.position + speed * np.arange(100))
        played.append(live.play(100, audio)[0])
    peaks, _ = find_peaks(np.abs(np.hstack(played)), height=0.15, distance=3000)
    errors = np.abs(np.hstack(places)[peaks, None] - clicks).min(1)
    assert len(peaks) >= 3 and errors.max() < 1.5  # a peak is found only to a whole sample


def test_play_rests_at_either_end_until_the_speed_turns():
    live, audio = LiveStretcher(RATE, 1, 2), tone(0.3, RATE)
    for live.speed, end in ((2, audio.shape[1]), (-2, 0), (1, audio.shape[1])):
        output = blocks(live, 0.7, audio)
        assert live.finished and live.position == end
        assert np.abs(output).max() > 0.3 and np.abs(output[:, -1000:]).max() < 1e-4


def vowel():
    time = np.arange(RATE) / RATE
    levels = {k: 1 / (1 + ((130 * k - 1200) / 250) ** 2) for k in range(1, 30)}
    return sum(0.05 * a * np.cos(2 * np.pi * 130 * k * time) for k, a in levels.items())[None]


def centroid(audio):
    power = np.abs(np.fft.rfft(audio[0] * np.hanning(audio.shape[1]))) ** 2
    return np.average(np.fft.rfftfreq(audio.shape[1], 1 / RATE), weights=power)


def test_formants_can_be_turned_on_and_off_while_it_plays():
    live, audio = LiveStretcher(RATE, 1, pitch=5), np.tile(vowel(), 3)
    plain_latency, found = live.latency, []
    for live.formants in (False, True, False):
        found.append(blocks(live, 0.9, audio))
    shifts = [centroid(part[:, RATE // 2 :]) / centroid(audio) for part in found]
    assert shifts == pytest.approx([2 ** (5 / 12), 1, 2 ** (5 / 12)], rel=0.04)
    assert live.position == pytest.approx(2.7 * RATE) and live.latency == plain_latency + 2048
    assert largest_bend(np.hstack(found)[0, 3000:]) < 1.3 * largest_bend(found[0][0, 3000:])


def test_live_formants_are_those_of_a_call_on_a_real_recording_for_any_blocks():
    whole, rate = next(iter(drum_loops()))
    audio = whole[:1, :rate]

    def played(size):
        live = LiveStretcher(rate, 1, pitch=7, formants=True)
        parts = [live.process(audio[:, at : at + size]) for at in range(0, rate, size)]
        return np.hstack([*parts, live.flush()])

    np.testing.assert_array_equal(played(333), played(rate))
    called = Stretcher("live")(audio, 1, rate, pitch=7, formants=True)
    assert centroid(played(rate)) == pytest.approx(centroid(called), rel=0.1)


def test_what_cannot_work_is_refused():
    live = LiveStretcher(RATE, 1, 0)
    with pytest.raises(AttributeError):
        live.formant = True
    with pytest.raises(TsmnetError, match="`read` or `play`"):
        live.process(tone())
    live.speed = -1
    with pytest.raises(TsmnetError, match="can seek"):
        live.read(10, lambda _: tone())
    with pytest.raises(TsmnetError, match="10 ms"):
        live.loop = 500, 100
