"""A known defect moves each measure, and a clean stretch does not."""

import numpy as np
import pytest
import soxr
from scipy.signal import fftconvolve, lfilter

from tests.support.audio import noise, tone
from tsmnet.audio.loudness import at_common_loudness, loudness
from tsmnet.quality.measures import MEASURES, measure
from tsmnet.quality.spectra import FREQUENCIES, pitch_sweep
from tsmnet.quality.statistics import estimate

RATE, SPEED = 22050, 0.8


def scene(speed, cents=0, late=0.0):
    """A held chord and drum hits, played at a true tempo."""
    seconds, ratio = 4 / speed, 2 ** (cents / 1200)
    audio = sum(tone(seconds, RATE, pitch * ratio, level=0.1) for pitch in (220, 330, 554))
    hit = noise(0.03, level=0.3)[0] * np.exp(-np.arange(662) / 100)
    for time in np.arange(0.4, 3.7, 0.45):
        audio[0, round((time / speed + late) * RATE) :][:662] += hit
    return np.r_[audio, 0.5 * audio]


def blurred(audio):
    burst = noise(0.04) * np.hanning(882)
    hits = audio - np.array([[1], [0.5]]) * sum(
        tone(5, RATE, p, level=0.1) for p in (220, 330, 554)
    )
    return audio - hits + fftconvolve(hits, burst / np.linalg.norm(burst), "same")


def hummed_before_hits(audio):
    """Too low to count as a loss of sharpness."""
    ahead = (np.arange(audio.shape[1]) / RATE * SPEED - 0.36) % 0.45 < 0.03
    return audio + ahead * tone(5, RATE, 120, level=0.4)


def with_a_hole(audio):
    """At 2.0 s of the source, between two hits."""
    return audio * (1 - 0.9 * np.exp(-(((np.arange(audio.shape[1]) / RATE - 2.5) / 0.04) ** 2)))


IDEAL = scene(SPEED)
FLAMMED = (IDEAL + scene(SPEED, late=-0.015)) / 2


def test_the_worst_moment_is_in_seconds_of_the_source():
    found = measure(scene(1), with_a_hole(IDEAL), SPEED, RATE)
    for name in ("dropout_db", "ripple_db"):
        assert found[f"{name}_worst_at"] == pytest.approx(2, abs=0.02)
    assert np.isnan(found["doubled_percent_worst_at"])


@pytest.mark.parametrize(
    ("name", "clean", "defective", "least", "most"),
    [
        ("spectral_db", 0.8, lfilter([0.1], [1, -0.9], IDEAL), 2, 99),
        ("pitch_cents", 0.3, scene(SPEED, cents=20), 18, 22),
        ("pitch_cents", 0.3, soxr.resample(scene(1).T, RATE * SPEED, RATE).T, 380, 392),
        ("smear_db", 0.3, blurred(IDEAL), 6, 99),
        ("timing_ms", 0.5, scene(SPEED, late=0.007), 6.5, 7.5),
        ("pre_echo_db", 0.5, hummed_before_hits(IDEAL), 3, 99),
        ("doubled_percent", 0, FLAMMED, 100, 100),
        ("grain_db", 0.3, blurred(IDEAL), 2, 99),
        ("ripple_db", 0.1, IDEAL * 10 ** (tone(5, RATE, 7, level=1) / 20), 0.55, 0.8),
        ("dropout_db", 1, with_a_hole(IDEAL), 12, 20),
        ("level_db", 0.1, IDEAL / 2, 5.9, 6.2),
        ("stereo_db", 0.01, IDEAL[::-1], 11.9, 12.1),
        ("stereo_db", 0.01, IDEAL * [[1], [-1]], 18.9, 19.2),
        ("length_samples", 0, IDEAL[:, :-17], 17, 17),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_defect_moves_its_measure(name, clean, defective, least, most):
    assert measure(scene(1), IDEAL, SPEED, RATE)[name] <= clean
    assert least <= measure(scene(1), defective.astype("f4"), SPEED, RATE)[name] <= most


def test_gain_and_codec_delay_are_not_spectral_errors():
    delayed = np.pad(IDEAL, ((0, 0), (1105, 0))) / 3
    clean, moved = (
        measure(scene(1), output, SPEED, RATE)["spectral_db"] for output in (IDEAL, delayed)
    )
    assert moved == pytest.approx(clean, abs=0.1)


def test_measures_that_do_not_apply_are_nan_and_silence_is_measured():
    found = measure(tone(), tone(1.25) * 0, SPEED, RATE)
    assert [name for name in MEASURES if not np.isfinite(found.get(name, 0))] == [
        "smear_db",
        "timing_ms",
        "pre_echo_db",
        "doubled_percent",
        "stereo_db",
    ]
    assert found["spectral_db"] > 1 and found["level_db"] > 100


def test_the_sweep_shows_where_pitch_fails():
    def deaf_to_bass(audio, speed, rate):  # resamples slow waves, as a too-short latent frame does
        is_bass = np.abs(np.diff(audio)).max() < 0.3 * 2 * np.pi * 90 / rate
        return soxr.resample(audio.T, rate * speed, rate).T if is_bass else audio

    expected = [1200 if hertz < 90 else 0 for hertz in FREQUENCIES]
    assert pitch_sweep(deaf_to_bass, 0.5) == pytest.approx(expected, abs=0.3)


def test_loudness_is_matched_without_clipping():
    clips = [at_common_loudness(audio, RATE) for audio in (tone(level=0.001), noise(level=3))]
    assert [loudness(clip, RATE) for clip in clips] == pytest.approx([-26, -26], abs=0.05)
    assert np.abs(at_common_loudness(np.eye(1, 99_999, 500, "f4"), RATE)).max() <= 1


def test_intervals_are_students():
    found = estimate([1, 2, 3, 4, np.nan])
    assert (found.mean, found.margin, found.count) == (2.5, pytest.approx(2.0543, abs=1e-4), 4)
    assert found.is_above_zero and not estimate([5]).is_above_zero
