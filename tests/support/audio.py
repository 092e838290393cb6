"""Signals and files for tests."""

import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

from tsmnet.audio.read.decode import AudioReader

FIXTURES = Path(__file__).parent.parent / "fixtures"
AUTHORS = FIXTURES / "authors"


def tone(seconds=1.0, rate=22050, pitch=440.0, channels=1, level=0.4):
    time = np.arange(round(seconds * rate)) / rate
    pitches = pitch * (1 + 0.25 * np.arange(channels))[:, None]
    return (level * np.sin(2 * np.pi * pitches * time)).astype("f4")


def noise(seconds=1.0, rate=22050, channels=1, seed=0, level=0.1):
    shape = (channels, round(seconds * rate))
    return np.random.default_rng(seed).normal(0, level, shape).astype("f4")


def strongest_pitch(audio, rate):
    size = 8 * len(audio)
    return np.abs(np.fft.rfft(audio * np.hanning(len(audio)), size)).argmax() * rate / size


def encoded(audio, rate=22050, format="WAV", subtype=None):
    buffer = io.BytesIO()
    soundfile.write(buffer, audio.T, rate, subtype, format=format)
    return buffer.getvalue()


def write(path, audio, rate=22050, subtype=None, format=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, audio.T, rate, subtype, format=format)
    return path


def mp3(audio, rate=44100, header=True):
    """Variable bit rate; without the header, decoders must guess its length."""
    import av

    buffer = io.BytesIO()
    with av.open(buffer, "w", "mp3", {"write_xing": str(int(header))}) as container:
        layout = "mono" if len(audio) == 1 else "stereo"
        quality = {"flags": "+qscale", "global_quality": "236"}
        stream = container.add_stream("libmp3lame", rate, quality, layout=layout)
        frame = av.AudioFrame.from_ndarray(audio, "fltp", layout)
        frame.sample_rate, frame.pts = rate, 0
        container.mux([*stream.encode(frame), *stream.encode(None)])
    return buffer.getvalue()


def ffmpeg(*words):
    """Another program's files, so that the reader is not tested only against our own writer."""
    if not shutil.which("ffmpeg"):
        pytest.skip("needs ffmpeg")
    subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, words)], check=True)
    return words[-1]


def read_audio(path):
    """A whole file as the product decodes it, and its sample rate."""
    with AudioReader(path) as reader:
        return np.concatenate(list(reader.blocks()), 1), reader.info.sample_rate


def decibels(signal, reference):
    return 10 * np.log10((np.mean(np.square(signal)) + 1e-30) / np.mean(np.square(reference)))
