import io
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from tests.support.audio import decibels, tone
from tsmnet import TsmnetError
from tsmnet.audio.wav_stream import WavStream

COMMAND = [sys.executable, "-m", "jobs.stretch", "-", "-", "--live"]


def wav(audio, subtype="PCM_16", container="WAV"):
    file = io.BytesIO()
    soundfile.write(file, audio.T, 8000, subtype, format=container)
    return file.getvalue()


def read(data):
    stream = WavStream(io.BytesIO(data), "the pipe")
    return np.concatenate([np.zeros((stream.channels, 0)), *stream.blocks()], 1), stream


@pytest.mark.slow
def test_sound_comes_out_before_the_stream_has_ended():
    audio = tone(2, 8000, level=0.5)
    data = wav(audio)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "--speed", "2"], **pipes) as job:
        job.stdin.write(data[: 44 + 2 * 8000])
        job.stdin.flush()
        early = job.stdout.read(44 + 2 * 3000)  # waits for good unless the delay is under 0.25 s
        job.stdin.write(data[44 + 2 * 8000 :])
        job.stdin.close()
        output, _ = soundfile.read(io.BytesIO(early + job.stdout.read()))
    assert job.returncode == 0 and len(output) == 8000 and abs(decibels(output, audio)) < 0.2


def test_a_player_that_quits_ends_it_quietly():
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "--speed", "0.5"], **pipes) as job:
        job.stdout.close()
        errors = job.communicate(wav(tone(1, 8000)))[1]
    assert b"Traceback" not in errors and b"Exception" not in errors


@pytest.mark.parametrize("container", ["WAV", "WAVEX", "RF64"])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT", "DOUBLE", "ULAW"])
def test_a_stream_is_read_and_written_in_its_own_format(subtype, container):
    data = wav(tone(0.1, 8000) * [[1], [0.5], [-1]], subtype, container)
    audio, stream = read(data)
    np.testing.assert_array_equal(audio.T, soundfile.read(io.BytesIO(data), dtype="float32")[0])
    again, _ = read(stream.header + stream.encoded(audio))
    np.testing.assert_allclose(again, audio, atol=1e-6)


@pytest.mark.parametrize(
    ("size", "tail", "samples", "is_cut_off"),
    [
        (0, b"", 800, False),
        (0xFFFFFFFF, b"\1", 800, True),
        (100, b"", 800, False),
        (4000, b"", 800, True),
        (1600, b"LIST\x10\0\0\0INFOINAM\4\0\0\0song", 800, False),
    ],
)
def test_the_stated_size_loses_no_audio_and_adds_no_tag(size, tail, samples, is_cut_off):
    data = wav(tone(0.1, 8000))
    audio, stream = read(data[:40] + size.to_bytes(4, "little") + data[44:] + tail)
    assert (audio.shape[1], stream.is_cut_off) == (samples, is_cut_off)


@given(st.integers(0, 43), st.binary(min_size=1, max_size=4), st.integers(0, 200))
def test_a_damaged_header_is_read_or_refused_by_name(at, damage, length):
    data = wav(tone(0.01, 8000))
    try:
        audio, _ = read((data[:at] + damage + data[at + len(damage) :])[:length])
    except TsmnetError as error:
        outcome = str(error).startswith("the pipe: ")
    else:
        outcome = np.isfinite(audio).all()
    assert outcome


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["a.wav", "-", "--speed", 2], "from - to -"),
        (["-", "-", "--speed", 2, "--format", "mp3"], "takes WAV"),
        (["-", "-", "--duration", 5], "one plain --speed"),
        (["-", "-", "--speed", 2, "--pace", "speech"], "one plain --speed"),
        (["-", "-"], "one plain --speed"),
    ],
)
def test_what_needs_the_whole_source_is_refused(tsmnet, words, cause):
    assert cause in tsmnet("stretch", *words, "--live", status=2).err
