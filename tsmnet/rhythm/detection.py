"""Detects a tempo and tracks beats, from librosa's onset strength, and knows when it is unsure."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tsmnet.arrays import Audio, Floats
from tsmnet.audio.resample import resample_blocks
from tsmnet.dsp.attacks.attack_map import SHARP_JUMP
from tsmnet.dsp.attacks.onsets import CELL, find_attacks
from tsmnet.dsp.buffers.stream_buffer import StreamBuffer
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.errors import UsageError

RATE, WINDOW, HOP, BANDS = 22050, 1024, 128, 40
FRAMES_A_MINUTE = 60 * RATE / HOP
PIECE = 4096 * HOP  # samples that are analysed at a time
MOST_SECONDS = 3600
RANGE_DB = 60
HIT_DB = 1.0  # by which the bands rise on average; a held sound's own swings are smaller
FEWEST_HITS = 3
# A tempo is sure only if neither its half nor its double is usual too.
USUAL = 70, 180
MULTIPLES = (0.5, 1, 2, 4)  # of a beat, at which the onsets should come again
LOOP_BEATS = np.array([odd << shift for odd in (1, 3, 5, 7) for shift in range(7)])
MOST_LOOP_SECONDS = 32
LOOP_SHARE = 0.9  # of the best fit, which a tempo needs that makes the file whole beats
LEAST_FIT, LEAST_LEAD = 0.3, 0.1  # the second is over any unrelated tempo
NEAR_SECONDS = 0.04  # within which a tracked beat moves onto an attack
LEAST_ON_ATTACKS = 0.7  # of the tracked beats
LEAST_CONTRAST = 3  # of the beats' strength over the mean; noise has peaks of about 2
TIGHTNESSES = 300, 20  # librosa's; the first keeps off offbeats, and the second follows bare clicks
MOST_SWAY, MOST_BARE_SWAY = 0.125, 0.35  # the logarithm of a gap over those around it


class Onsets(NamedTuple):
    strength: Floats  # by frame: the bands' mean rise in decibels
    attacks: np.ndarray  # in seconds
    jumps: Floats  # of each, in power
    seconds: float

    @property
    def has_a_beat(self) -> bool:
        wait = round(0.1 * RATE / HOP)
        least = max(HIT_DB, 0.2 * float(self.strength.max()))
        hits = _librosa().util.peak_pick(
            self.strength,
            pre_max=wait,
            post_max=wait,
            pre_avg=wait,
            post_avg=wait,
            delta=least,
            wait=wait,
        )
        return len(hits) >= FEWEST_HITS


class Detected(NamedTuple):
    bpm: float  # the likeliest
    others: tuple[float, ...]  # that fit about as well
    is_steady: bool

    @property
    def is_sure(self) -> bool:
        return self.is_steady and not self.others


def listen(blocks: Iterable[Audio], sample_rate: int) -> Onsets:
    """To one channel."""
    librosa, source = _librosa(), StreamBuffer(resample_blocks(blocks, sample_rate, RATE), 1)
    levels, attacks, jumps, start = [], [], [], 0
    while (stop := source.reach(start + PIECE)) > start:
        if stop > MOST_SECONDS * RATE:
            raise UsageError(f"beats are tracked in {MOST_SECONDS // 60} minutes of audio at most")
        audio = source.read(start - WINDOW, stop + WINDOW)
        frames = audio[0, WINDOW // 2 : -WINDOW // 2 - 1]
        options = {"sr": RATE, "n_fft": WINDOW, "hop_length": HOP, "n_mels": BANDS}
        levels.append(librosa.feature.melspectrogram(y=frames, center=False, **options))
        found = find_attacks(Excerpt(audio, start - WINDOW, audio.shape[1]), start, stop, CELL)
        attacks.append(found[0] / RATE)
        jumps.append(found[1])
        source.release((start := stop) - WINDOW)
    decibels = librosa.power_to_db(np.concatenate(levels, 1), amin=1e-20, top_db=RANGE_DB)
    strength = librosa.onset.onset_strength(S=decibels, lag=2, center=False)
    return Onsets(strength, np.concatenate(attacks), np.concatenate(jumps), start / RATE)


def detect_tempo(onsets: Onsets, *, may_loop: bool) -> Detected:
    """Tempos an octave apart fit alike, so one octave is searched, by the onsets' likeness."""
    may_loop &= onsets.seconds <= MOST_LOOP_SECONDS
    likeness = _likeness(onsets.strength, is_round=may_loop)
    tempos = USUAL[1] / 2 * 2 ** np.linspace(0, 1, 2000, endpoint=False)
    fits = _fits(likeness, tempos)
    bpm, fit = tempos[fits.argmax()], fits.max()
    whole = 60 * LOOP_BEATS / onsets.seconds
    whole = whole[(tempos[0] <= whole) & (whole < USUAL[1])] if may_loop else whole[:0]
    if len(whole) and (own := _fits(likeness, whole)).max() >= LOOP_SHARE * fit:
        bpm, fit = whole[own.argmax()], own.max()
    is_unrelated = np.abs((np.log2(tempos / bpm) + 0.5) % 1 - 0.5) > 0.05
    rival = np.where(is_unrelated, fits, -1).argmax()
    others = [tempos[rival]] * bool(fits[rival] > fit - LEAST_LEAD)
    others += [bpm / 2] * bool(bpm / 2 > USUAL[0] * 1.001)
    return Detected(float(bpm), tuple(map(float, others)), bool(fit >= LEAST_FIT))


def track_beats(onsets: Onsets, near_bpm: float) -> tuple[float, ...] | None:
    """In seconds, at the likeliest tempo around the given one. None if it is unsure."""
    librosa = _librosa()
    # A player's beats vary, so their onsets are alike only once they are blurred.
    blurred = np.convolve(onsets.strength, np.hanning(round(0.15 * RATE / HOP)), "same")
    tempos = near_bpm * 2 ** np.linspace(-1, 1, 400)
    likeness = _likeness(blurred, is_round=False)
    fits = np.interp(FRAMES_A_MINUTE / tempos, np.arange(len(likeness)), likeness)
    bpm = tempos[(fits * np.exp(-2 * np.log2(tempos / near_bpm) ** 2)).argmax()]
    options = {"sr": RATE, "hop_length": HOP, "units": "time", "trim": False, "bpm": bpm}
    for tightness in TIGHTNESSES:
        _, times = librosa.beat.beat_track(
            onset_envelope=onsets.strength, tightness=tightness, **options
        )
        if (beats := _on_attacks(times, onsets)) is not None and _is_plausible(beats, onsets):
            return tuple(beats.tolist())
    return None


def _on_attacks(times: np.ndarray, onsets: Onsets) -> np.ndarray | None:
    """Each moves onto the sharpest attack near it. None if too few have one."""
    beats, heard = times.copy(), []
    for number, time in enumerate(times):
        near = slice(*onsets.attacks.searchsorted([time - NEAR_SECONDS, time + NEAR_SECONDS]))
        if near.stop > near.start:
            heard.append(number)
            if onsets.jumps[near].max() > SHARP_JUMP:  # a faint one may be of any note in a mix
                beats[number] = onsets.attacks[near][onsets.jumps[near].argmax()]
    if len(heard) < FEWEST_HITS or len(heard) < LEAST_ON_ATTACKS * (heard[-1] - heard[0] + 1):
        return None
    return beats[heard[0] : heard[-1] + 1]


def _is_plausible(beats: np.ndarray, onsets: Onsets) -> bool:
    """A gap unlike its neighbours is a slip onto an offbeat, unless the beats are the only hits."""
    gaps, hits = np.diff(beats), onsets.attacks[onsets.jumps > SHARP_JUMP]
    usual = np.median(sliding_window_view(np.pad(gaps, 4, "reflect"), 9), 1)
    after = hits - beats[(beats.searchsorted(hits + NEAR_SECONDS) - 1).clip(0)]
    is_bare = np.isin(beats, hits).all() and (np.abs(after) < NEAR_SECONDS).all()
    frames = np.rint(beats * RATE / HOP).astype(int)[:, None] + np.arange(-4, 5)
    rises = onsets.strength.take(frames, mode="clip").max(1)
    if np.median(rises) < LEAST_CONTRAST * onsets.strength.mean():
        return False
    return bool(np.abs(np.log(gaps / usual)).max() < (MOST_BARE_SWAY if is_bare else MOST_SWAY))


def _likeness(strength: np.ndarray, *, is_round: bool) -> np.ndarray:
    """The autocorrelation by lag, from -1 to 1."""
    centred = np.convolve(strength - strength.mean(), np.hanning(7), "same")
    size = len(centred) * (1 if is_round else 2)
    sums = np.fft.irfft(np.abs(np.fft.rfft(centred, size)) ** 2, size)[: len(centred)]
    return sums / (sums[0] + 1e-30)


def _fits(likeness: np.ndarray, tempos: np.ndarray) -> np.ndarray:
    """A lag near the whole length says nothing: a loop is like itself there at any tempo."""
    lags = FRAMES_A_MINUTE / tempos[:, None] * MULTIPLES
    counts = lags < 0.8 * len(likeness)
    found = np.interp(lags, np.arange(len(likeness)), likeness)
    return (found * counts).sum(1) / counts.sum(1).clip(1)


def _librosa() -> Any:
    try:
        import librosa
    except ImportError:
        raise UsageError(
            "detecting a tempo or beats needs librosa; run `pip install librosa`, or give"
            " --bpm FROM:TO or a file of beats"
        ) from None
    return librosa
