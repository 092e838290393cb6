"""Random scenes that can be played at any speed, and so have a true stretched version.

Slowing a scene slows its score and its gestures. Pitches and the shapes of hits stay as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

Random = np.random.Generator
# In semitones over the root: major and minor with their inversions, and sevenths.
CHORDS = ((0, 4, 7), (0, 3, 8), (0, 5, 9), (0, 3, 7), (0, 4, 9), (0, 4, 7, 10), (0, 3, 7, 10))
TAU = 2 * np.pi


@dataclass(frozen=True)
class Playback:
    """`seconds` is the scene's own time at each sample."""

    seconds: np.ndarray
    speed: float
    sample_rate: int
    span: tuple[float, float]  # of the scene, for placing events

    def phase(self, hertz: np.ndarray | float) -> np.ndarray:
        cycles = np.cumsum(np.broadcast_to(hertz, self.seconds.shape)) / self.sample_rate
        return (TAU * (cycles - np.floor(cycles))).astype(np.float32)


def drone(random: Random, play: Playback) -> np.ndarray:
    """Steady partials, far enough apart not to beat, in which any warble stands out."""
    audio = np.zeros(len(play.seconds), np.float32)
    top = 3 if random.random() < 0.85 else np.log2(0.44 * play.sample_rate / 35)
    pitch = 35 * 2 ** random.uniform(max(0, top - 3), top)
    growth = random.uniform(0.1, 0.7)
    slope = random.uniform(0, 0.7)
    for count in range(1, random.integers(2, 18)):
        if pitch < 0.45 * play.sample_rate:
            level = random.uniform(0.4, 1) / count**slope
            audio += level * np.sin(play.phase(pitch) + random.uniform(0, TAU))
        pitch += max(random.uniform(40, 90), pitch * growth * random.uniform(0.3, 1.5))
    return audio


def notes(random: Random, play: Playback) -> np.ndarray:
    """Held and struck notes, from pure tones to bright strings, a few with vibrato."""
    audio = np.zeros(len(play.seconds), np.float32)
    time = play.seconds.astype(np.float32)
    is_held = random.random() < 0.2
    top = 0.45 * play.sample_rate
    for _ in range(random.integers(1, 9)):
        pitch = 41 * 2 ** random.uniform(0, 6 if random.random() < 0.9 else np.log2(top / 41))
        age = np.maximum(
            time - np.float32(-2 if is_held else random.uniform(play.span[0] - 0.4, play.span[1])),
            0,
        )
        attack = 10 ** random.uniform(-3, -1)
        decay = 0 if is_held else random.uniform(0, 5)
        envelope = random.uniform(0.2, 1) * -np.expm1(-age / attack) * np.exp(-decay * age)
        depth = random.uniform(0, 0.012) * (random.random() < 0.12)
        phase = play.phase(pitch * (1 + depth * np.sin(TAU * random.uniform(4, 7) * time)))
        slope = random.uniform(0.6, 2)
        count = min(random.choice([1, 1, 2, 4, 9]), top // pitch)
        for k in range(1, int(count) + 1):
            audio += envelope * np.sin(k * phase + random.uniform(0, TAU)) / k**slope
    return audio


def hits(random: Random, play: Playback) -> np.ndarray:
    """Clicks, snares, thumps and hi-hats."""
    sample_rate = play.sample_rate
    audio = np.zeros(len(play.seconds))
    is_bright = random.random() < 0.35  # as hi-hats, which leave the low partials in the clear
    for _ in range(1 + random.poisson(2.5 * (play.span[1] - play.span[0]))):
        ring = 10 ** random.uniform(-3.4, -1.6)
        age = np.arange(round(8 * ring * sample_rate)) / sample_rate
        sound = lfilter([1], [1, -random.uniform(-0.6, 0.9)], random.normal(size=len(age)))
        if is_bright:
            sound = np.diff(sound, 3, prepend=[0, 0, 0])
        elif random.random() < 0.2:
            sound += 4 * np.sin(TAU * 50 * 2 ** random.uniform(0, 5) * age)
        sound *= np.exp(-age / ring) * random.uniform(0.3, 1) / sound.std()
        start = int(np.searchsorted(play.seconds, random.uniform(*play.span)))
        audio[start : start + len(sound)] += sound[: len(audio) - start]
    return audio


def voice(random: Random, play: Playback) -> np.ndarray:
    """Glottal pulses with intonation and syllables, through a vocal tract."""
    time = play.seconds
    sample_rate = play.sample_rate
    pitch = 75 * 2 ** random.uniform(0, 2.4)
    knots = np.arange(play.span[0] - 1, play.span[1] + 1, random.uniform(0.08, 0.4))
    contour = CubicSpline(knots, random.normal(0, random.uniform(0.02, 0.16), len(knots)))(time)
    loudness = np.interp(
        time, knots, (random.normal(random.uniform(0.5, 3), 0.8, len(knots))).clip(0, 1)
    )
    phase = play.phase(pitch * 2**contour).astype(np.float64)
    # A geometric series of harmonics in closed form: no aliasing, and no loop over them.
    count = int(min(random.uniform(2500, 9000), 0.36 * sample_rate) / pitch)
    term = random.uniform(0.85, 0.999) * np.exp(1j * phase)
    audio = (term * (1 - np.abs(term[0]) ** count * np.exp(1j * count * phase)) / (1 - term)).real
    # Breath has a generator of its own: its length must not change the draws that follow.
    audio = loudness * (
        audio + 10 ** random.uniform(-3, -0.7) * random.spawn(1)[0].normal(size=len(time))
    )
    for centre in np.array([550, 1500, 2600]) * 2 ** (random.uniform(-1, 1, 3) * [0.8, 0.55, 0.3]):
        radius = np.exp(-np.pi * random.uniform(60, 260) / sample_rate)
        angle = TAU * centre / sample_rate
        poles = [1, -2 * radius * np.cos(angle), radius**2]
        # At high rates bare resonators would leave nothing above them.
        audio = lfilter([1] if sample_rate < 30_000 else [1, -0.4], poles, audio)
    return audio


def wind(random: Random, play: Playback) -> np.ndarray:
    """Noise of any colour, steady or swelling."""
    pole = random.choice([-0.5, 0, 0, 0.6, 0.95])
    depth = random.choice([0, 0, 1.0])
    swell = np.exp(depth * np.sin(TAU * random.uniform(0.5, 5) * play.seconds))
    return swell * lfilter([1], [1, -pole], random.normal(size=len(play.seconds)))


def cluster(random: Random, play: Playback) -> np.ndarray:
    """A close chord in the bass, whose notes beat."""
    audio = np.zeros(len(play.seconds), np.float32)
    pitch = 60 * 2 ** random.uniform(0, 2)
    harmonics = random.choice([1, 1, 2])
    for _ in range(random.integers(2, 5)):
        level = random.uniform(0.5, 1)
        for k in range(1, harmonics + 1):
            audio += level / k**2 * np.sin(play.phase(k * pitch) + random.uniform(0, TAU))
        pitch += random.uniform(17, 45)
    return audio


def chord(random: Random, play: Playback) -> np.ndarray:
    """A held chord in equal temperament. It is nearly periodic, yet a splice makes it warble."""
    audio = np.zeros(len(play.seconds), np.float32)
    root = 100 * 2 ** random.uniform(0, 2.7)
    intervals = CHORDS[random.integers(len(CHORDS))]
    harmonics, slope = random.choice([1, 1, 2, 5]), random.uniform(0.7, 2)
    for interval in intervals:
        pitch = root * 2 ** (interval / 12 + random.choice([0, 0, 0, 1]))
        level = random.uniform(0.6, 1)
        for k in range(1, int(min(harmonics, 0.45 * play.sample_rate / pitch)) + 1):
            audio += level / k**slope * np.sin(play.phase(k * pitch) + random.uniform(0, TAU))
    return audio


def solo(random: Random, play: Playback) -> np.ndarray:
    """One line with vibrato or a glide, from a pure tone to a synthesiser's bright waves."""
    time = play.seconds
    span = play.span[1] - play.span[0]
    depth = random.uniform(0, 0.08) * (random.random() < 0.6)
    glide = np.clip(random.normal(0, 2), -2.5 / span, 2.5 / span) * (random.random() < 0.55)
    vibrato = TAU * random.uniform(3.5, 8), random.uniform(0, TAU)
    lowest = 72 * 2 ** (4.2 * random.random() ** 1.7)  # low lines are the hard ones
    octaves = glide * (time - play.span[int(glide < 0)]) + depth * np.sin(
        vibrato[0] * time + vibrato[1]
    )
    highest = lowest * 2 ** (abs(glide) * span + depth)
    shift = min(1, 0.4 * play.sample_rate / highest)
    top = random.uniform(0.2, 0.45) * play.sample_rate
    count = 1 if random.random() < 0.35 else max(1, int(top / highest))
    audio = _periodic(_waveform(random, count), play.phase(shift * lowest * 2**octaves))
    swell = random.choice([0, 0, 0.4]) * np.sin(TAU * random.uniform(0.5, 6) * time)
    start = random.uniform(*play.span) - 0.1 if random.random() < 0.25 else -1
    return audio * np.exp(swell) * (time > start)


def _waveform(random: Random, harmonics: int) -> np.ndarray:
    """The harmonics of a saw, a square, a pulse, a triangle or a reed."""
    k = np.arange(1, harmonics + 1)
    reed = np.exp(random.normal(0, 0.6, 64) + 1j * random.uniform(0, TAU, 64))[k % 64]
    pulse = np.sin(np.pi * k * random.uniform(0.1, 0.5)) / k
    square = 1j * (k % 2) / k
    shapes = (1j / k, square, square, pulse, k % 2 / k**2, reed / k ** random.uniform(0.7, 2))
    return shapes[random.integers(len(shapes))]


def _periodic(harmonics: np.ndarray, phase: np.ndarray) -> np.ndarray:
    size = 1 << 15
    table = np.fft.irfft(np.r_[0, harmonics], size) * size
    place = phase * (size / TAU)
    below = place.astype(int)
    return table[below % size] + (place - below) * np.diff(table, append=table[0])[below % size]


def strokes(random: Random, play: Playback) -> np.ndarray:
    """Plucked strings and tuned drums, few enough to leave silence before them."""
    audio = np.zeros(len(play.seconds), np.float32)
    span = play.span[1] - play.span[0]
    for _ in range(random.choice([1, 1, 2, 3])):
        moment = play.span[0] + span * random.uniform(0, 0.7) * (random.random() < 0.9)
        start = int(np.searchsorted(play.seconds, moment))
        age = (play.seconds[start:] - play.seconds[start]).astype(np.float32)
        is_drum = random.random() < 0.5
        pitch = 40 * 2 ** random.uniform(0, 2) if is_drum else 70 * 2 ** random.uniform(0, 3.5)
        bend = random.uniform(0, 4) * is_drum * np.exp(-age * random.uniform(15, 80))
        phase = (TAU * np.cumsum(pitch * (1 + bend)) / play.sample_rate).astype(np.float32)
        decay = random.uniform(5, 30) if is_drum else random.uniform(0.5, 8)
        count = random.choice([1, 1, 2]) if is_drum else random.integers(3, 20)
        level, damping, slope = random.uniform(0.3, 1), random.uniform(0, 3), random.uniform(0.7, 2)
        for k in range(1, int(min(count, 0.45 * play.sample_rate / pitch)) + 1):
            envelope = np.exp(-np.minimum((decay + damping * k) * age, 30))
            audio[start:] += level / float(k) ** slope * envelope * np.sin(k * phase)
    return audio


Instrument = Callable[[Random, Playback], np.ndarray]
ODDS: dict[Instrument, float] = {drone: 0.11, chord: 0.1, cluster: 0.04, notes: 0.06, hits: 0.15}
ODDS |= {strokes: 0.12, voice: 0.14, solo: 0.21, wind: 0.07}
COUNT_ODDS = 0.62, 0.3, 0.08  # of one, two or three instruments at once
LINE_UNDER_HITS_ODDS = 0.12


def choose_instruments(random: Random) -> list[Instrument]:
    """None comes twice: two lines are no solo, though the losses would take them for one."""
    if random.random() < LINE_UNDER_HITS_ODDS:
        return [(solo, voice, notes)[random.integers(3)], hits]
    count = random.choice([1, 2, 3], p=COUNT_ODDS)
    chosen = random.choice(len(ODDS), count, p=list(ODDS.values()))
    return list(dict.fromkeys(list(ODDS)[index] for index in chosen))


class Scene:
    """The same notes and levels at each playback. The first one sets the levels."""

    def __init__(self, instruments: list[Instrument], random: Random) -> None:
        self._parts = [
            (instrument, random.integers(2**62), 10 ** random.uniform(-1.1, 0))
            for instrument in instruments
        ]
        self._gains = dict[int, float]()

    def perform(self, play: Playback) -> np.ndarray:
        mix = np.zeros(len(play.seconds), np.float32)
        for index, (instrument, seed, level) in enumerate(self._parts):
            part = instrument(np.random.default_rng(seed), play)
            mix += part * self._gains.setdefault(index, level / (part.std() + 1e-9))
        return mix
