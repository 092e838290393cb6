import contextlib
import gc
import re
import sys
import threading
import time
import tracemalloc
import types
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.audio import decibels, noise, tone
from tests.support.loops import sample
from tsmnet import LiveStretcher, Stretcher, TsmnetError

RATE = 44100
DOCS = Path(__file__).parents[3] / "docs/live.md"


def played(live, audio, block=512):
    parts = [live.process(audio[:, i : i + block]) for i in range(0, audio.shape[1], block)]
    return np.concatenate([*parts, live.flush()], 1)


def drums(seconds, rate):
    hits = noise(seconds, rate)[0] * np.exp(-(np.arange(round(seconds * rate)) % 1777) / 90)
    return (tone(seconds, rate, 190, level=0.1) + hits).astype("f4")


@pytest.mark.parametrize("speed", [0.5, 0.8, 1, 1.37, 2])
@pytest.mark.parametrize("place", [9000, 9333, 9777])
def test_an_impulse_comes_out_after_the_stated_latency(speed, place):
    live = LiveStretcher(RATE, 1, speed)
    audio = np.eye(1, 20_000, place, dtype="f4")
    start = place + live.latency - 20
    parts = [live.process(audio[:, :start])]
    parts += [live.process(audio[:, i : i + 1]) for i in range(start, start + 40)]
    peak = np.abs(np.concatenate(parts, 1)).argmax()
    heard = start + np.searchsorted(np.cumsum([part.shape[1] for part in parts]), peak + 1)
    assert peak == pytest.approx(place / speed, abs=2)
    assert heard - place == pytest.approx(live.latency, abs=6)
    assert max(live.latency, live.latency / speed) <= 0.12 * RATE


CONTROLS = st.tuples(st.integers(0, 3000), st.floats(0.2, 8), st.sampled_from([0, 0, -24, 3.5, 24]))


@settings(max_examples=25)
@given(changes=st.lists(CONTROLS, min_size=1, max_size=6), block=st.integers(7, 900))
def test_block_sizes_change_nothing_and_the_length_is_exact(changes, block):
    def run(block):
        live, audio, parts = LiveStretcher(8000, 1), drums(3, 8000), []
        for size, live.speed, live.pitch in changes:
            piece, audio = np.split(audio, [size], 1)
            parts += [live.process(piece[:, i : i + block]) for i in range(0, size, block)]
        return np.concatenate([*parts, live.flush()], 1)

    whole = run(10**6)
    np.testing.assert_array_equal(run(block), whole)
    assert abs(whole.shape[1] - sum(size / speed for size, speed, _ in changes)) < 0.501


@pytest.mark.parametrize("rate", [8000, 48000])
@pytest.mark.parametrize("speed", [0.05, 0.5, 1.5, 8])
def test_it_is_the_model_that_runs_offline(rate, speed):
    """So no turn reads what has not arrived."""
    audio = np.pad(drums(min(1, speed), rate), ((0, 0), (rate // 3, rate // 3)))
    offline = Stretcher("live")(audio, speed, rate)
    live = played(LiveStretcher(rate, 1, speed), audio, 100)
    assert live.shape == offline.shape
    assert abs(decibels(live, offline)) < 0.3
    np.testing.assert_array_equal(played(LiveStretcher(rate, 1, speed), audio, 10**6), live)


def test_changes_make_no_click():
    live, random, parts = LiveStretcher(RATE, 1), np.random.default_rng(0), []
    for block in np.split(tone(4, RATE, 330, level=0.5), 60, 1):
        live.speed = random.choice([0.5, 0.9, 1, 1, 1.1, 2])
        live.pitch = random.choice([0, 0, -3, 2.5])
        parts.append(live.process(block))
    output = np.concatenate(parts, 1)[0, RATE // 5 :]
    # A tone bends by its level times its angular frequency squared, and a change of pitch kinks it.
    assert np.abs(np.diff(output, 2)).max() < 0.01
    assert np.abs(output[: len(output) // 200 * 200]).reshape(-1, 200).max(1) == pytest.approx(
        0.5, rel=0.1
    )


@pytest.mark.parametrize("semitones", [-12, 0, 7])
def test_pitch_and_panning_are_as_asked(semitones):
    audio = tone(1, RATE, 440, level=0.5) * np.float32([[1], [-0.5]])
    output = played(LiveStretcher(RATE, 2, 0.8, semitones), audio)
    hertz = np.abs(np.fft.rfft(output[0], 10 * RATE)).argmax() / 10
    assert hertz == pytest.approx(440 * 2 ** (semitones / 12), abs=0.5)
    assert abs(decibels(output, audio)) < 0.2
    np.testing.assert_allclose(output[1], -0.5 * output[0], atol=1e-4)


def source_of(audio):
    def source(samples):
        source.taken += samples
        return audio[:, source.taken - samples : source.taken]

    source.taken = 0
    return source


def test_read_gives_exactly_what_is_asked_and_then_silence():
    audio = drums(1, RATE)
    live, source, parts = LiveStretcher(RATE, 1, 0.7, 2), source_of(audio), []
    while not live.finished:
        parts.append(live.read(300, source))
        assert parts[-1].shape == (1, 300)
        if source.taken < RATE:
            assert live.position == pytest.approx(210 * len(parts))
            assert source.taken - live.position == pytest.approx(live.latency, abs=2)
    expected = played(LiveStretcher(RATE, 1, 0.7, 2), audio)
    np.testing.assert_array_equal(np.concatenate(parts, 1)[:, : expected.shape[1]], expected)
    assert not live.read(99, source).any() and live.position == pytest.approx(RATE, abs=1)


def test_reset_forgets_everything():
    live, audio = LiveStretcher(RATE, 1, 1.2), drums(0.5, RATE)
    fresh = played(live, audio)
    live.process(noise(0.3, RATE))
    live.reset(5000)
    assert live.position == 5000
    np.testing.assert_array_equal(played(live, audio), fresh)
    assert live.position == 5000 + audio.shape[1]


@pytest.mark.slow
def test_position_is_where_clicks_are_heard_and_memory_is_flat_while_another_thread_steers():
    live, held, is_done = LiveStretcher(8000, 1), [], threading.Event()

    def steer():
        random = np.random.default_rng(0)
        while not is_done.wait(0.002):
            live.speed, live.pitch = 2 ** random.uniform(-1, 1), random.uniform(-2, 2)

    clicks = source_of((np.arange(70 * 8000) % 4000 == 2000).astype("f4")[None])
    offsets = np.full(140, np.inf)
    threading.Thread(target=steer, daemon=True).start()
    tracemalloc.start()
    for seconds in (20, 60):
        while (before := live.position) < seconds * 8000:
            if np.abs(live.read(40, clicks)).max() > 0.3:
                offsets[int(before // 4000)] = (before + live.position) / 2 % 4000 - 2000
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    is_done.set()
    assert np.abs(offsets[:120]).max() < 96  # a hop
    assert held[1] < 1.25 * held[0]


def test_nothing_compiles_after_construction():
    def signatures():
        modules = [m for name, m in sys.modules.items() if name.startswith("tsmnet.")]
        loops = [f for m in modules for f in vars(m).values() if hasattr(f, "nopython_signatures")]
        return sum(len(loop.signatures) for loop in loops)

    live = LiveStretcher(RATE, 2)
    before = signatures()
    for live.speed, live.pitch in ((0.05, 3), (1, 0), (8, -24)):
        played(live, np.tile(drums(0.1, RATE), (2, 1)).astype("f8"), 333)
    assert signatures() == before > 0


def test_wrong_arguments_are_named_and_spoil_nothing():
    live = LiveStretcher(RATE, 2, 0.8)
    for call, cause in (
        (lambda: LiveStretcher(RATE, 0), "channels"),
        (lambda: LiveStretcher(2, RATE), "sample_rate"),
        (lambda: LiveStretcher(RATE, 1, model="hybrid"), "too far ahead"),
        (lambda: setattr(live, "speed", 0.01), "speed"),
        (lambda: setattr(live, "pitch", np.nan), "pitch"),
        (lambda: live.process(np.zeros((512, 2))), r"\(2, samples\)"),
        (lambda: live.process(np.full((2, 9), np.nan)), "NaN"),
        (lambda: live.read(-1, source_of(noise())), "count"),
    ):
        with pytest.raises(TsmnetError, match=cause):
            call()
    assert played(live, np.ones((2, 800))).shape == (2, 1000)


def test_the_docs_player_follows_its_control_on_a_simulated_clock(tmp_path, monkeypatch):
    heard, typed = [], iter(["0.5", "2", ""])
    device, places = types.SimpleNamespace(), []

    class OutputStream(contextlib.nullcontext):
        def __init__(self, samplerate, blocksize, *, channels, callback):
            super().__init__()
            device.callback, device.shape = callback, (blocksize, channels)

    def a_second_passes(_):
        for _ in range(RATE // device.shape[0]):
            # The simulated card is as slow as it takes, so that no block is late.
            while not (names["blocks"].full() or names["live"].finished):
                time.sleep(0.001)
            device.callback(out := np.empty(device.shape, "f4"), len(out), 0, None)
            heard.append(out)
        places.append(names["live"].position / RATE)
        return next(typed)

    device.OutputStream = OutputStream
    monkeypatch.setitem(sys.modules, "sounddevice", device)
    monkeypatch.chdir(tmp_path)
    audio = np.tile(tone(2.5, RATE, level=0.5), (2, 1))
    soundfile.write("song.flac", audio.T, RATE)
    names = {"input": a_second_passes, "block": np.zeros((2, 512), "f4"), "audio": audio}
    for example in re.findall(r"```python\n(.*?)```", DOCS.read_text(), re.S):
        exec(example, names)
    names["file"].close()
    assert places == pytest.approx([1.1, 1.65, 2.5], abs=0.06)
    assert np.abs(heard[2:100]).max((1, 2)) == pytest.approx(0.5, rel=0.1)
    assert not heard[-1].any()


@pytest.mark.parametrize("name", ["loop_amen", "loop_breakbeat"])
def test_a_freeze_on_drums_peaks_no_higher_than_they_do(name):
    audio, rate = sample(name)
    for moment in range(5000, 60_000, 7001):
        live = LiveStretcher(rate, 2)
        live.play(moment, audio)
        live.speed = 0
        held = live.play(2 * rate, audio)
        assert 0.01 < np.abs(held).max() <= 1.05 * np.abs(audio).max()
