"""Clicks at known times, for labels to point at."""

import io

import numpy as np
import soundfile

from tests.support.audio import encoded, noise

RATE = 16000
TIMES = (0.3, 0.75, 1.6)
SECONDS = 2
# Each is the options, and the number of versions that they give.
WAYS = {
    "even": (["--speed", 0.9, "--speed", 1.1], 2),
    "map": (["--time-map", "map.csv"], 1),
    "paced": (["--speed", 0.7, "--pace", "speech"], 1),
}
MUSICNET = "start_time,end_time,instrument,note,start_beat,end_beat,note_value\n"
MAP = "source,output\n0.5,1\n1.2,1.5\n2,2.6\n"


def clicks(seed=0, format="WAV", rate=RATE):
    """With a hum between the first two, so that pacing has more than one kind of sound."""
    audio = noise(SECONDS, rate, seed=seed, level=1e-4)
    hum = np.arange(int(0.4 * rate), int(0.65 * rate))
    audio[0, hum] += 0.05 * np.sin(2 * np.pi * 180 * hum / rate) * np.hanning(len(hum))
    for time in TIMES:
        audio[0, round(time * rate) :][:16] += 0.8 * (-0.8) ** np.arange(16)
    return encoded(audio, rate, format)


def words():
    return [{"word": f"w{n}", "start": time, "end": time + 0.1} for n, time in enumerate(TIMES)]


def assert_on_clicks(times, content):
    """Within 10 ms. Returns the audio's length."""
    audio, rate = soundfile.read(io.BytesIO(content))
    loud = np.flatnonzero(np.abs(np.diff(audio)) > 0.5) / rate
    found = loud[np.diff(loud, prepend=-1) > 0.05]
    np.testing.assert_allclose(np.array(times, float), found, atol=0.01)
    return len(audio) / rate
