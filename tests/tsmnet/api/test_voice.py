"""Pacing, and formants."""

import tracemalloc

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from tests.support.audio import decibels, ffmpeg, noise, tone
from tsmnet import Stretcher, TimeMap, TsmnetError, stretch_file
from tsmnet.audio.metadata.chapters import retimed_chapters
from tsmnet.audio.read.decode import AudioReader
from tsmnet.stretch.pace import paced_map
from tsmnet.stretch.spec import Anchors, StretchSpec

RATE = 8000
stretch = Stretcher()


def vowel(pitch, formants, seconds=1, rate=RATE):
    phase = 2 * np.pi * pitch * np.arange(round(seconds * rate)) / rate
    audio = sum(np.cos(k * phase) for k in range(1, int(3900 / pitch)))
    for centre in formants:
        radius = np.exp(-np.pi * 110 / rate)
        audio = lfilter([1], [1, -2 * radius * np.cos(2 * np.pi * centre / rate), radius**2], audio)
    return (0.3 * audio / np.abs(audio).max()).astype("f4")


def talk(seconds):
    """Each second has 0.6 s of syllables, then a pause."""
    hiss = noise(0.05, RATE, level=0.06)[0]
    word = np.r_[hiss, vowel(130, (700, 1200), 0.25), hiss, vowel(150, (400, 2000), 0.25)]
    return np.tile(np.pad(word, (0, RATE - len(word))), seconds)


def followed(audio, spec):
    return paced_map(spec, spec.time_map(RATE, len(audio)), [audio[None]], 1, RATE)


@pytest.mark.parametrize("speed", [0.6, 1.7])
@pytest.mark.parametrize(
    "under",
    [
        0,
        noise(9, RATE, seed=4, level=0.02)[0],
        tone(9, RATE, 220, level=0.03)[0] + tone(9, RATE, 277, level=0.02)[0],
    ],
    ids=["silence", "noise", "music"],
)
def test_pauses_take_more_of_the_change_than_words(speed, under):
    time_map = followed(talk(9) + under, StretchSpec(speed, pace="speech"))
    word, pause = np.diff(time_map.to_output(np.array([4, 4.6, 5]) * RATE)) / RATE / [0.6, 0.4]
    assert np.log(word) / np.log(1 / speed) < 0.9 < 1.15 < np.log(pause) / np.log(1 / speed)


def test_sound_without_pauses_keeps_an_even_pace():
    time_map = followed(noise(5, RATE)[0], StretchSpec(0.7, pace="speech"))
    np.testing.assert_allclose(time_map.speeds, 0.7, rtol=0.02)


@given(samples=st.integers(0, 20_000), speed=st.floats(0.05, 8), gain=st.sampled_from([0, 1]))
def test_the_length_is_exact_and_no_speed_is_out_of_range(samples, speed, gain):
    time_map = followed(gain * talk(3)[:samples], StretchSpec(speed, pace="speech"))
    assert time_map.output_length(samples) == round(samples / speed)
    assert 0.0499 < time_map.speeds.min() <= time_map.speeds.max() < 8.01


def test_a_time_maps_own_anchors_stay():
    anchors = Anchors((0, 2.3, 5.1), (0, 4, 5.5))
    time_map = followed(talk(6), StretchSpec(anchors=anchors, pace="speech"))
    assert time_map.to_output(np.array(anchors.source) * RATE) / RATE == pytest.approx(
        anchors.output
    )
    assert len(time_map.source) > 12


def test_a_stream_is_paced_as_a_call_is():
    audio = talk(55) + noise(55, RATE, level=1e-3)[0]
    options = {"pace": "speech", "pitch": 2, "formants": True}
    whole = stretch(audio, 1.6, RATE, **options)
    streamed = np.concatenate(list(stretch.stream(np.array_split(audio, 77), 1.6, RATE, **options)))
    assert len(whole) == round(len(audio) / 1.6)
    np.testing.assert_allclose(streamed, whole, atol=1e-4)


@pytest.mark.slow
def test_a_paced_stream_takes_constant_memory():
    def peak(seconds):
        tracemalloc.start()
        blocks = Stretcher("wsola").stream([talk(1)] * seconds, 2, RATE, pace="speech")
        assert sum(map(len, blocks)) == seconds * RATE // 2
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(2400) < 1.1 * peak(1200)  # by when the oldest anchors are being let go


def test_chapters_follow_and_the_saved_map_gives_the_same_sound(tsmnet, tmp_path):
    soundfile.write(tmp_path / "talk.wav", talk(5) + noise(5, RATE, level=1e-3)[0], RATE)
    chapter = "[CHAPTER]\nTIMEBASE=1/1000\nSTART={}\nEND={}\ntitle=part\n"
    (tmp_path / "marks").write_text(
        ";FFMETADATA1\n" + chapter.format(0, 2600) + chapter.format(2600, 5000)
    )
    ffmpeg(
        "-i", tmp_path / "talk.wav", "-i", tmp_path / "marks", "-c:a", "flac", tmp_path / "book.mka"
    )
    book, saved, paced, again = (tmp_path / n for n in ("book.mka", "m.csv", "a.flac", "b.flac"))
    for _ in range(2):  # its own map is replaced
        tsmnet("stretch", book, paced, "--speed", 1.5, "--pace", "speech", "--save-time-map", saved)
    source, output = np.loadtxt(saved, delimiter=",", skiprows=2).T
    with AudioReader(paced) as reader:
        start = retimed_chapters(reader.container.chapters(), float)[1].start
    assert start == pytest.approx(np.interp(2.6, source, output), abs=1e-3)
    assert start > 2.6 / 1.5 + 0.02 and output[-1] == pytest.approx(5 / 1.5)
    stretch_file(book, again, time_map=saved)
    one, other = (soundfile.read(file)[0] for file in (paced, again))
    assert decibels(one - other, one) < -25


def test_wrong_options_are_refused_and_nothing_is_replaced(tsmnet, tmp_path):
    source, dest, mine = tmp_path / "in.wav", tmp_path / "out.wav", tmp_path / "mine.csv"
    soundfile.write(source, talk(1), RATE)
    mine.write_text("1,2\n")
    for words, cause in (
        ([source, dest, "--formants"], "goes with --pitch"),
        ([source, dest, "--save-time-map", mine], "tsmnet did not write it"),
        ([source, dest, "--save-time-map", dest], "the output itself"),
        ([source, dest, "--save-time-map", source], "the source itself"),
        ([tmp_path, tmp_path / "out", "--save-time-map", mine], "one file at one speed"),
    ):
        assert cause in tsmnet("stretch", *words, "--speed", 2, status=2).err
    with pytest.raises(TsmnetError, match="did not write it"):
        stretch_file(source, dest, 2, save_time_map=mine)
    with pytest.raises(ValueError, match="even or speech"):
        stretch(talk(1), TimeMap.ramp(1, 2), RATE, pace="talk")
    assert mine.read_text() == "1,2\n" and not dest.exists()


def resonances(audio, count):
    """Of the all-pole filter that fits best."""
    order, middle = 2 * count, audio[1000:-1000].astype("f8")
    past = np.lib.stride_tricks.sliding_window_view(middle[:-1], order)
    roots = np.roots(np.r_[1, -np.linalg.lstsq(past, middle[order:])[0][::-1]])
    return np.sort(np.angle(roots[roots.imag > 0])) * RATE / (2 * np.pi)


@pytest.mark.parametrize("semitones", [-7, 7])
@pytest.mark.parametrize("formants", [(700, 1250), (500, 1800), (420, 2000)])
def test_a_shifted_vowel_keeps_its_resonances(formants, semitones):
    audio = vowel(115, formants)
    kept, moved = (stretch(audio, 1, RATE, pitch=semitones, formants=f) for f in (True, False))
    assert resonances(kept, 2) == pytest.approx(formants, rel=0.1)
    assert resonances(moved, 2)[0] != pytest.approx(formants[0], rel=0.2)
    assert abs(decibels(kept, audio)) < 0.5
    period = (
        np.correlate(kept[2030:4200], kept[2000:4000], "valid")[
            : 90 if semitones < 0 else 40
        ].argmax()
        + 30
    )
    assert RATE / period == pytest.approx(115 * 2 ** (semitones / 12), rel=0.02)


@pytest.mark.parametrize(("speed", "pitch"), [(0.7, 0), (0.95, 3), (2.2, 0)])
def test_a_paced_stream_is_the_same_as_one_call(speed, pitch):
    audio, options = talk(3).astype("f4"), {"pace": "speech", "pitch": pitch}
    streamed = Stretcher().stream(np.array_split(audio, 7), speed, RATE, **options)
    whole = Stretcher()(audio, speed, RATE, **options)
    np.testing.assert_allclose(np.concatenate([*streamed]), whole, atol=1e-5)
