import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.spectra.fft import analyse, synthesise
from tsmnet.dsp.spectra.stft import add_istft_frames, hann, scaled, stft_frames, synthesis_window


@given(
    window=st.sampled_from([128, 384, 512, 2304, 4096]),
    rate=st.integers(1000, 100_000),
    channels=st.integers(1, 3),
    length=st.integers(0, 5000),
    centres=st.lists(st.integers(-3000, 8000), min_size=1, max_size=11),
)
def test_both_ways_are_numpys_at_any_size_and_place(window, rate, channels, length, centres):
    size, centres = scaled(window, rate), np.array(centres)
    audio = np.random.default_rng(length).standard_normal((channels, length + 9), "f4")
    spectra = analyse(Excerpt(audio, 0, length), centres, hann(size))
    expected = stft_frames(audio[:, :length].copy(), centres, size)
    found = (spectra[:, :, 0] + 1j * spectra[:, :, 1]).swapaxes(0, 1)
    np.testing.assert_allclose(found[..., : size // 2 + 1], expected, atol=2e-4)
    assert not found[..., size // 2 + 1 :].any()
    ours, theirs = np.zeros((2, channels, length), "f4")
    synthesise(spectra, centres, synthesis_window(size, 4), Excerpt(ours, 0, length))
    add_istft_frames(expected, centres, theirs)
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
