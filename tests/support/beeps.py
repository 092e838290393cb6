"""A beep at every whole second, by which to tell the time."""

import numpy as np

from tests.support.audio import noise, read_audio, tone

RATE = 44100


def beeps(seconds=4):
    is_on = np.arange(seconds * RATE) % RATE < RATE // 10
    return tone(seconds, RATE) * is_on + noise(seconds, RATE, level=0.003)


def beep_times(path):
    audio, rate = read_audio(path)
    loud = np.flatnonzero(np.abs(audio[0]) > 0.15)
    return (loud[np.diff(loud, prepend=-rate) > rate // 10] / rate).tolist()
