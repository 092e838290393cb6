"""The shipped model, on signals whose ideal stretch is known."""

import itertools
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import butter, hilbert, sosfiltfilt
from scipy.signal.windows import tukey
from scipy.stats import kurtosis

from pipelines.data.demo import tune
from tests.support.audio import decibels, noise, strongest_pitch, tone
from tsmnet import Stretcher
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.models.loading import BUILT_IN_FOLDER, load_model
from tsmnet.quality.spectra import pitch_error, spectral_distance
from tsmnet.stretch.streaming import stretch_blocks

MUSIC = tune(np.random.default_rng(5), drums=True, voice=True).astype("f4")
everywhere = pytest.mark.parametrize(
    ("rate", "speed"), [(22050, 0.6), (44100, 0.75), (44100, 1.7), (48000, 0.55), (48000, 1.4)]
)
any_model = pytest.mark.parametrize("name", ["hybrid", "wsola", "phase-vocoder"])


@pytest.fixture(scope="module")
def stretch():
    return Stretcher()


def test_the_weights_are_small():
    assert (BUILT_IN_FOLDER / "hybrid/model.safetensors").stat().st_size < 2e6


@everywhere
def test_a_chord_stays_pure(stretch, rate, speed):
    pitches = np.array([73.4, 146.8, 220, 293.7, 370, 440, 1109])
    output = stretch(sum(tone(3, rate, pitch, level=0.1)[0] for pitch in pitches), speed, rate)
    power = np.abs(np.fft.rfft(output * np.kaiser(len(output), 12))) ** 2
    off_pitch = np.abs(np.fft.rfftfreq(len(output), 1 / rate)[:, None] - pitches).min(1) > 4
    assert 10 * np.log10(power[off_pitch].sum() / power.sum()) < -48


@everywhere
def test_clicks_stay_sharp_and_on_time(stretch, rate, speed):
    audio, times = tone(3, rate, 130, level=0.05)[0], np.array([0.41, 0.93, 1.37, 1.88, 2.52])
    for seed, time in enumerate(times):
        click = noise(0.006, rate, seed=seed, level=0.3)[0]
        audio[round(time * rate) :][: len(click)] += click * np.linspace(1, 0, len(click)) ** 3
    power = (
        sosfiltfilt(butter(6, 1000, "high", fs=rate, output="sos"), stretch(audio, speed, rate))
        ** 2
    )
    offsets = (np.arange(len(power))[:, None] / rate - times / speed - 0.001) * 1000
    assert power[np.abs(offsets).min(1) > 5].sum() / power.sum() < 0.01
    centres = [np.average(ms[np.abs(ms) < 20], weights=power[np.abs(ms) < 20]) for ms in offsets.T]
    assert np.abs(centres).mean() < 0.9


@everywhere
def test_a_gliding_buzz_keeps_its_pitch_and_its_pulses(stretch, rate, speed):
    def buzz(speed):
        pitch = 120 * 2 ** (0.2 * np.sin(5 * speed * np.arange(round(2 * rate / speed)) / rate))
        phase = 2 * np.pi * np.cumsum(pitch) / rate
        return sum(np.cos(k * phase) / k**0.5 for k in range(1, 25)) / 12, pitch

    output, (ideal, pitch) = stretch(buzz(1)[0], speed, rate), buzz(speed)
    assert kurtosis(output, fisher=False) == pytest.approx(kurtosis(ideal, fisher=False), rel=0.05)
    phase = np.unwrap(np.angle(hilbert(sosfiltfilt(butter(8, 165, fs=rate, output="sos"), output))))
    step = rate // 20
    heard = np.diff(phase[::step]) * rate / step / (2 * np.pi)
    wanted = pitch[: len(heard) * step].reshape(-1, step).mean(1)
    assert np.median(np.abs(1200 * np.log2(heard / wanted))) < 2


@everywhere
def test_a_vibrato_keeps_its_level(stretch, rate, speed):
    pitch = 523 * 2 ** (0.06 * np.sin(2 * np.pi * 4.7 * np.arange(2 * rate) / rate))
    output = stretch(0.5 * np.sin(2 * np.pi * np.cumsum(pitch) / rate), speed, rate)
    assert np.ptp(20 * np.log10(np.abs(hilbert(output))[rate // 5 : -rate // 5])) < 0.3


@pytest.mark.parametrize("name", ["hybrid", "live"])
@pytest.mark.parametrize("pitch", [41.2, 55, 61.7])
@pytest.mark.parametrize("speed", [0.5, 0.9])
def test_a_sub_bass_note_does_not_waver(name, pitch, speed):
    output = Stretcher(name)(tone(3, 22050, pitch)[0], speed, 22050)
    level = np.abs(hilbert(output * tukey(len(output), 0.2)))[len(output) // 5 : -len(output) // 5]
    assert np.ptp(20 * np.log10(level)) < 0.3


@everywhere
def test_a_bright_wave_keeps_its_peak(stretch, rate, speed):
    phase = 2 * np.pi * np.cumsum(np.geomspace(150, 300, 2 * rate)) / rate
    saw = sum(np.sin(k * phase) / k for k in range(1, 30)) / 4
    assert np.abs(stretch(saw, speed, rate)).max() < 1.26 * np.abs(saw).max()


@pytest.mark.parametrize("speed", [0.8, 1.5])
@pytest.mark.parametrize("pitch", [85, 95, 105, 115])
def test_a_buzz_that_starts_midway_keeps_its_peak(stretch, pitch, speed):
    phase = 2 * np.pi * np.cumsum(np.linspace(pitch, 4 * pitch, 44100)) / 44100
    square = sum(np.sin(k * phase) / k for k in range(1, 45, 2)) / 4
    assert np.abs(stretch(square, speed, 44100)[:10000]).max() < 1.2 * np.abs(square).max()


def test_speech_glides_as_it_would_if_spoken_faster(stretch):
    """Against the source, even a perfect stretch has a pitch error: see docs/quality.md."""

    def voice(speed):
        seconds = np.arange(round(64000 / speed)) * speed / 16000
        pitch = 130 * np.exp(0.07 * np.sin(11 * seconds) + 0.05 * np.sin(23 * seconds))
        phase, level = 2 * np.pi * np.cumsum(pitch) / 16000, 0.05 * np.exp(np.sin(17 * seconds))
        return (level * sum(np.cos(k * phase) / k for k in range(1, 30)))[None].astype("f4")

    source, perfect = voice(1), voice(2)
    assert pitch_error(source, perfect, 2, 16000, lag=0) > 3
    assert pitch_error(perfect, stretch(source, 2, 16000), 1, 16000, lag=0) < 1


@everywhere
def test_nothing_sounds_before_a_note(stretch, rate, speed):
    age = (np.arange(2 * rate) / rate - 0.9).clip(0)
    note = sum(np.sin(2 * np.pi * 196 * k * age) * np.exp(-3 * k * age) / k for k in range(1, 9))
    output, onset = stretch(note / 3, speed, rate), round(0.9 / speed * rate)
    assert decibels(output[onset - rate // 15 : onset - rate // 100], output[onset:][:2000]) < -50


@pytest.mark.parametrize("speed", [0.5, 0.7, 0.9, 1.3, 2])
def test_a_drum_on_the_first_sample_gains_no_click(stretch, speed):
    time = np.arange(14700) / 44100
    drum = 0.9 * np.sin(2 * np.pi * (50 * time + 4 * (1 - np.exp(-time / 0.03))))
    drum *= np.exp(-time / 0.08)
    output = stretch(drum, speed, 44100)
    assert abs(output[0]) < 0.1
    assert abs(20 * np.log10(np.abs(output).max() / np.abs(drum).max())) < 1.5


def test_close_low_notes_stay_in_tune(stretch):
    pitches = (110, 130.8, 164.8)
    output = stretch(sum(tone(3, 44100, pitch, level=0.2)[0] for pitch in pitches), 0.8, 44100)
    levels = np.abs(np.fft.rfft(output * np.hanning(len(output)), 1 << 21))
    hertz = np.fft.rfftfreq(1 << 21, 1 / 44100)
    found = [hertz[(levels * (np.abs(hertz - pitch) < 9)).argmax()] for pitch in pitches]
    assert found == pytest.approx(pitches, rel=0.001)


@everywhere
def test_noise_keeps_its_level_to_the_top_and_gains_no_echo(stretch, rate, speed):
    audio = noise(4, rate)[0]
    output = stretch(audio, speed, rate)
    treble = butter(4, 0.7, "high", output="sos")
    assert abs(decibels(output, audio)) < 0.2
    assert abs(decibels(sosfiltfilt(treble, output), sosfiltfilt(treble, audio))) < 0.5
    echoes = np.fft.irfft(np.abs(np.fft.rfft(output)) ** 2)
    assert np.abs(echoes[rate // 500 : rate // 5]).max() < 0.025 * echoes[0]


@everywhere
def test_the_room_around_a_centred_sound_keeps_its_level(stretch, rate, speed):
    centre, room = noise(2, rate, seed=1), noise(2, rate, 2, seed=2, level=0.03)
    (left, right), (new_left, new_right) = centre + room, stretch(centre + room, speed, rate)
    width = decibels(new_left - new_right, new_left + new_right) - decibels(
        left - right, left + right
    )
    assert abs(width) < 0.1


@any_model
@pytest.mark.parametrize("pans", [(1, 0), (1, -1), (0.6, 0.6), (0, 1, 0.5, 0, -0.25, 1)])
def test_a_source_stays_where_it_is_panned(name, pans):
    pans, stretch = np.array(pans, "f4")[:, None], Stretcher(name)
    output = stretch(pans * MUSIC[:30_000], 0.7, 44100)
    source = (pans * output).sum(0) / np.square(pans).sum()
    assert decibels(output - pans * source, output) < -80
    assert abs(decibels(source, stretch(MUSIC[:30_000], 0.7, 44100))) < 0.2


def test_hard_panned_sources_do_not_leak(stretch):
    left, right = stretch(np.r_[tone(2, 48000, 300), noise(2, 48000)], 0.8, 48000)
    assert decibels(sosfiltfilt(butter(8, 700, "high", fs=48000, output="sos"), left), right) < -35


@any_model
@pytest.mark.parametrize(
    ("rate", "speed"), [(8000, 4), (11025, 0.25), (96000, 1.3), (192_000, 0.8)]
)
def test_any_rate_at_full_bandwidth_and_to_the_very_ends(name, rate, speed):
    audio = tone(0.25 * max(1, speed), rate, 0.4 * rate + 7)[0]
    output = Stretcher(name)(audio, speed, rate)
    assert strongest_pitch(output, rate) == pytest.approx(0.4 * rate + 7, rel=0.004)
    for part in (output, output[: rate // 200], output[-rate // 200 :]):
        assert abs(decibels(part, audio)) < (0.3 if "hybrid" in name else 1.5)


@pytest.mark.parametrize("speed", [0.5, 1.6])
def test_the_first_and_last_50_ms_are_like_the_middle(stretch, speed):
    chord = sum(tone(1, 44100, pitch, level=0.2)[0] for pitch in (110, 277, 659))
    output = stretch(np.roll(chord, 1234), speed, 44100)
    turns = 2j * np.pi * np.arange(len(output))[:, None] / 44100 * np.array([110, 277, 659])
    basis = np.c_[np.exp(turns).real, np.exp(turns).imag]
    error = output - basis @ np.linalg.lstsq(basis, output)[0]
    assert max(decibels(error[:2205], output), decibels(error[-2205:], output)) < -35
    hiss = stretch(noise(1, 44100), speed, 44100)[0]
    assert max(abs(decibels(hiss[:441], hiss)), abs(decibels(hiss[-441:], hiss))) < 1.2


def test_silence_stays_silence(stretch):
    assert not stretch(np.zeros((2, 9000), "f4"), 0.6, 22050).any()
    output = stretch(np.c_[noise(0.5), np.zeros((1, 22050), "f4"), noise(0.5)], 0.5, 22050)[0]
    assert np.abs(output[23_200:65_000]).max() < 1e-4


@pytest.mark.parametrize("gain", [1e-4, 0.37, 30_000])
def test_gain_changes_nothing_but_the_gain(stretch, gain):
    recording = MUSIC[:44100] + noise(2, level=1e-4)[0]
    expected = stretch(recording, 0.8, 22050)
    assert decibels(stretch(recording * gain, 0.8, 22050) / gain - expected, expected) < -40
    pytest.importorskip("librosa")
    # Without any noise floor rounding decides ties, which moves phases but not levels.
    one, other = (
        stretch(MUSIC[None, :44100], 0.8, 22050),
        stretch(MUSIC[None, :44100] * gain, 0.8, 22050) / gain,
    )
    assert spectral_distance(one, other, 1, 22050, 0) < 0.3


@any_model
@given(
    samples=st.integers(0, 700),
    channels=st.integers(1, 3),
    speed=st.floats(0.25, 4),
    rate=st.sampled_from([8000, 22050, 48000]),
)
def test_clips_shorter_than_a_window(name, samples, channels, speed, rate):
    audio = noise(1, rate, channels)[:, :samples]
    output = Stretcher(name)(audio, speed, rate)
    assert output.shape == (channels, round(samples / speed)) and np.isfinite(output).all()
    assert min(samples, output.shape[1]) < 200 or abs(decibels(output, audio)) < 3


@given(
    name=st.sampled_from(["hybrid", "live"]),
    channels=st.integers(1, 3),
    speeds=st.lists(st.sampled_from([0.05, 0.3, 0.8, 1, 1.7, 8]), min_size=1, max_size=3),
    rate=st.sampled_from([8000, 11025, 16000, 32000, 44100, 96000]),
    block_seconds=st.sampled_from([0.05, 4]),
)
def test_any_map_at_any_rate_stays_finite(name, channels, speeds, rate, block_seconds):
    output = np.arange(len(speeds) + 1) * rate // 4
    time_map = LinearMap.through(output, np.r_[0, np.cumsum(speeds)] * (rate // 4))
    audio = np.resize(MUSIC, (channels, round(time_map.source[-1])))
    blocks = stretch_blocks(
        load_model(name), [audio], time_map, rate, channels, block_seconds=block_seconds
    )
    stretched = np.concatenate(list(blocks), 1)
    assert stretched.shape == (channels, time_map.output_length(audio.shape[1]))
    assert np.abs(stretched).max() < 3 * np.abs(audio).max()


@any_model
@pytest.mark.parametrize(
    "time_map", [LinearMap.constant(0.7), LinearMap.through([0, 9e4, 1e5], [0, 3e4, 7e4])]
)
@pytest.mark.parametrize("threads", ["2", "3"])
def test_neither_blocks_nor_threads_change_the_output(name, time_map, threads, monkeypatch):
    audio, model = np.stack([MUSIC, np.roll(MUSIC, 500)]), load_model(name)
    whole = np.concatenate(
        list(stretch_blocks(model, [audio], time_map, 22050, 2, block_seconds=60)), 1
    )
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    blocks = np.split(audio, np.sort(np.random.default_rng(0).integers(len(MUSIC), size=50)), 1)
    streamed = np.concatenate(
        list(stretch_blocks(model, blocks, time_map, 22050, 2, block_seconds=0.4)), 1
    )
    np.testing.assert_allclose(streamed, whole, atol=1e-4)


@pytest.mark.slow
def test_a_stream_takes_constant_memory(stretch):
    def peak(seconds):
        tracemalloc.start()
        blocks = (noise(1, 8000, seed=second) for second in range(seconds))
        assert sum(block.shape[1] for block in stretch.stream(blocks, 2, 8000)) == seconds * 4000
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(500) < 1.1 * peak(120)


@pytest.mark.parametrize("model", ["hybrid", "live"])
@pytest.mark.slow
def test_a_deep_steady_tone_keeps_its_level(model):
    for hertz, speed in itertools.product(
        [30, 41.2, 55, 62, 70, 82, 90, 110], [0.5, 0.8, 0.91, 1.5]
    ):
        output = Stretcher(model)(tone(3, 44100, hertz)[0], speed, 44100)
        levels = np.abs(hilbert(output))[8000:-8000]
        assert levels.min() > 0.9 * 0.4, (hertz, speed)
