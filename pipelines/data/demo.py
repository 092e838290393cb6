"""Short tunes and a sung vowel line for the demo, made from nothing."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import iirpeak, lfilter

SAMPLE_RATE = 22050
SECONDS = 6
CHORDS = ((0, 4, 7), (-3, 0, 4), (-7, -3, 0), (-5, -1, 2))  # I, vi, IV, V in semitones
VOWELS = ((730, 1090, 2440), (400, 2000, 2550), (450, 800, 2830))  # formants in Hz


def write_tunes(folder: Path, count: int, seed: int, *, drums: bool, voice: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        if not (file := folder / f"tune-{number + 1}.wav").exists():
            soundfile.write(
                file,
                tune(np.random.default_rng([seed, number]), drums=drums, voice=voice),
                SAMPLE_RATE,
            )


def tune(random: np.random.Generator, *, drums: bool, voice: bool) -> np.ndarray:
    """A bass and broken chords, with a drum pattern or a singer on top."""
    audio = np.zeros((SECONDS + 2) * SAMPLE_RATE)
    key = 196 * 2 ** (random.integers(7) / 12)
    eighth = round(SAMPLE_RATE * 30 / random.uniform(95, 130))
    for count, start in enumerate(range(0, (SECONDS - 1) * SAMPLE_RATE, eighth)):
        chord = CHORDS[count // 4 % len(CHORDS)]
        sounds = []
        sounds.append(_pluck(key * 2 ** (random.choice(chord) / 12 + random.integers(2)), 5))
        if count % 4 == 0:
            sounds.append(_pluck(key / 2 * 2 ** (chord[0] / 12), 2))
            if voice:
                sounds.append(_sung(key * 2 ** (random.choice(chord) / 12), 3 * eighth, random))
        if drums:
            sounds.append(_drum(count % 4, random))
        for sound in sounds:
            audio[start : start + len(sound)] += sound
    return 0.7 * audio[: SECONDS * SAMPLE_RATE] / np.abs(audio).max()


@lru_cache(maxsize=128)  # tunes share their notes, which take most of the time
def _pluck(pitch: float, damping: float) -> np.ndarray:
    time = np.arange(2 * SAMPLE_RATE) / SAMPLE_RATE
    harmonics = np.arange(1, 9)[:, None]
    partials = np.sin(2 * np.pi * pitch * harmonics * time) * np.exp(
        -damping * harmonics**0.7 * time
    )
    return (partials / harmonics**1.2).sum(0) * np.minimum(time * 500, 1) * (1 - time / 2)


def _drum(count: int, random: np.random.Generator) -> np.ndarray:
    time = np.arange(SAMPLE_RATE // 4) / SAMPLE_RATE
    if count == 0:
        return (
            2 * np.sin(2 * np.pi * (50 * time + 3 * (1 - np.exp(-40 * time)))) * np.exp(-20 * time)
        )
    noise = random.normal(size=len(time))
    return (
        0.8 * noise * np.exp(-30 * time)
        if count == 2
        else 0.25 * np.diff(noise) * np.exp(-90 * time[1:])
    )


def _sung(pitch: float, samples: int, random: np.random.Generator) -> np.ndarray:
    time = np.arange(samples) / SAMPLE_RATE
    phase = (
        2
        * np.pi
        * np.cumsum(pitch * (1 + 0.02 * np.sin(34 * time) - 0.1 * np.exp(-25 * time)))
        / SAMPLE_RATE
    )
    buzz = sum(np.cos(k * phase) / k**0.5 for k in range(1, int(5000 / pitch)))
    vowel = sum(
        lfilter(*iirpeak(f, 6, SAMPLE_RATE), buzz) for f in VOWELS[random.integers(len(VOWELS))]
    )
    return np.asarray(1.5 * vowel * np.sin(np.pi * time / time[-1]).clip(0) ** 0.5)
