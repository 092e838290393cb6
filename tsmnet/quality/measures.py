"""Every measure of one output, with the names and units under which they are reported."""

from dataclasses import dataclass

import numpy as np

from tsmnet.arrays import Audio
from tsmnet.quality.attacks import attack_errors
from tsmnet.quality.dropouts import dropout
from tsmnet.quality.hits import doubled_hits, grain_loss
from tsmnet.quality.ripple import ripple
from tsmnet.quality.spectra import find_lag, pitch_error, spectral_distance
from tsmnet.quality.statistics import Reading


@dataclass(frozen=True)
class Measure:
    title: str
    unit: str
    tolerance: float | None  # a loss this small does not block a promotion; None never does


MEASURES_VERSION = 4  # raise it when a measure changes or is added: a rerun then measures again
MEASURES = {
    "spectral_db": Measure("Spectral distance", "dB", 0.02),
    "pitch_cents": Measure("Pitch error", "cents", 1.0),
    "smear_db": Measure("Attack smear", "dB", 0.5),
    "timing_ms": Measure("Attack timing", "ms", 0.5),
    "pre_echo_db": Measure("Pre-echo", "dB", 0.5),
    "doubled_percent": Measure("Doubled hits", "%", 5.0),
    "grain_db": Measure("Grain lost", "dB", 0.2),
    "dropout_db": Measure("Dropouts", "dB", 1.0),
    "ripple_db": Measure("Ripple", "dB", 0.05),
    "level_db": Measure("Level", "dB", 0.2),
    "stereo_db": Measure("Stereo image", "dB", 0.2),
    "length_samples": Measure("Length", "samples", 1),
    "rating_loss": Measure("Rating lost", "points", None),
    "ms_per_second": Measure("Time taken", "ms per s", None),
}
# For each measure that has a worst moment, the name of that, in seconds of the source.
WORST_MOMENTS = {
    name: f"{name}_worst_at"
    for name in (
        *("spectral_db", "pitch_cents", "smear_db", "timing_ms", "pre_echo_db"),
        *("doubled_percent", "dropout_db", "ripple_db"),
    )
}
COLUMNS = (*MEASURES, *WORST_MOMENTS.values())


def measure(source: Audio, output: Audio, speed: float, sample_rate: int) -> dict[str, float]:
    """All columns but the rating and the time. NaN where one does not apply, as stereo to mono."""
    length = abs(output.shape[1] - round(source.shape[1] / speed))
    output = output if output.size else np.zeros((len(source), 1), np.float32)
    if len(output) != len(source):
        output = np.tile(output.mean(0), (len(source), 1))
    level = _decibels(_power(output), _power(source))
    matched = output * np.float32(10 ** (-level / 20))  # so that level is counted only once
    lag = find_lag(source, matched, speed, sample_rate)
    smear, timing, pre_echo = attack_errors(source, matched, speed, sample_rate)
    values: dict[str, float] = {
        "spectral_db": spectral_distance(source, matched, speed, sample_rate, lag),
        "pitch_cents": pitch_error(source, matched, speed, sample_rate, lag),
        "smear_db": smear,
        "timing_ms": timing,
        "pre_echo_db": pre_echo,
        "doubled_percent": doubled_hits(source, matched, speed, sample_rate),
        "grain_db": grain_loss(source, matched, speed, sample_rate),
        "dropout_db": dropout(source, matched, speed, sample_rate, lag),
        "ripple_db": ripple(source, matched, speed, sample_rate, lag),
        "level_db": abs(level),
        "stereo_db": float(np.abs(_image(output) - _image(source)).max())
        if len(source) > 1
        else np.nan,
        "length_samples": length,
    }
    moments = {WORST_MOMENTS[k]: v.worst_at for k, v in values.items() if isinstance(v, Reading)}
    return {name: float(value) for name, value in values.items()} | moments


def _power(audio: np.ndarray) -> float:
    return float(np.mean(np.square(audio, dtype=np.float64))) + 1e-20


def _decibels(power: float, reference: float) -> float:
    return float(10 * np.log10(power / reference))


def _image(audio: Audio) -> np.ndarray:
    """Side over mid, and left over right, down to -40 dB."""
    left = audio[0]
    right = audio[1]
    floor = 1e-4 * _power(audio[:2])
    pairs = (((left - right) / 2, (left + right) / 2), (left, right))
    return np.array([_decibels(_power(one) + floor, _power(other) + floor) for one, other in pairs])
