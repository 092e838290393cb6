import numpy as np
import pytest

from pipelines.data.demo import tune
from tests.support.audio import decibels, noise, tone
from tests.support.installs import as_tensor
from tsmnet import Stretcher, TimeMap, TsmnetError

stretch = Stretcher()


@pytest.mark.parametrize("threads", ["1", "3"])
def test_each_result_is_that_of_a_call(monkeypatch, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    clips = [noise(4)[0], tone(0.2, channels=2).astype("f8"), as_tensor(noise(0.1))]
    speeds, pitches = [0.9, TimeMap.ramp(1, 2), 1], np.array([0, -1, 0])
    results = stretch.batch(iter(clips), speeds, 16000, pitch=pitches)
    for clip, speed, pitch, result in zip(clips, speeds, pitches, results, strict=True):
        expected = stretch(clip, speed, 16000, pitch=pitch)
        assert (type(result), result.dtype) == (type(expected), expected.dtype)
        assert (result == expected).all()


@pytest.mark.parametrize("shape", [(3, 2, 2000), (3, 2000), (0, 1, 2000)])
@pytest.mark.parametrize("convert", [np.asarray, as_tensor])
def test_one_array_is_a_batch_along_its_first_axis(shape, convert):
    clips = convert(np.random.default_rng(0).normal(0, 0.1, shape))
    results = stretch.batch(clips, convert(np.array(0.8)), 16000)
    assert len(results) == len(clips)
    assert all((r == stretch(c, 0.8, 16000)).all() for r, c in zip(results, clips, strict=True))


def test_linked_stems_add_up_to_the_stretched_mix_and_keep_to_themselves():
    music = tune(np.random.default_rng(1), drums=False, voice=True)[:44100].astype("f4")
    doubled = 0.7 * np.roll(music, 20) + noise(2, level=0.003)[0]  # as a second microphone hears it
    stems = [music, doubled, np.zeros(30000, "f4")]
    linked = stretch.batch(stems, 0.8, 22050, linked=True)
    apart = stretch.batch(stems[:2], 0.8, 22050)
    mix = stretch(music + doubled, 0.8, 22050)
    off = [abs(decibels(parts[0] + parts[1], mix)) for parts in (linked, apart)]
    assert off[0] < 0.03 < 0.05 < off[1]
    assert len(linked[2]) == 37500 and np.abs(linked[2]).max() < 1e-6


def test_a_linked_stem_does_not_leak_into_another():
    low, high = stretch.batch([tone(pitch=220), tone(pitch=247)], 0.8, 22050, linked=True)
    for stem, own, other in ((low, 220, 247), (high, 247, 220)):
        spectrum = np.abs(np.fft.rfft(stem[0] * np.hanning(stem.shape[1]), 22050 * 2))
        assert spectrum[2 * other] < 0.01 * spectrum[2 * own]


@pytest.mark.parametrize(
    ("clips", "speed", "options", "message"),
    [
        ([noise(0.1)] * 3, [1, 2], {}, "one for each of the 3 clips, not 2"),
        (noise(0.1)[0], 2, {}, "takes a list of clips"),
        (None, 2, {}, "not NoneType"),
        ([noise(0.1), np.zeros(9, int)], 2, {}, "clip 1: audio must be floating point"),
        ([noise(0.1)] * 2, [1, 2], {"linked": True}, "one speed"),
        ([noise(0.1), noise(0.2)], 2, {"linked": True, "loop": True}, "the same length"),
        ([noise(0.01, channels=2)] * 33, 2, {"linked": True}, "64 channels in all, not 66"),
    ],
)
def test_a_bad_batch_is_refused(clips, speed, options, message):
    with pytest.raises(TsmnetError, match=message):
        stretch.batch(clips, speed, 16000, **options)
