import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tsmnet.models.hybrid.stages.stereo import _corrections


@given(st.integers(0, 1000), st.sampled_from([1, 1e-3, 0]))
def test_two_channels_get_in_closed_form_what_they_get_beside_a_silent_third(seed, width):
    random = np.random.default_rng(seed)
    mixing = random.normal(size=(5, 4, 2, 2)) * [1, width]
    audio = np.zeros((2, 5, 4, 3, 20))
    audio[..., :2, :] = mixing @ random.normal(size=(2, 5, 4, 2, 20))
    three = audio @ audio.swapaxes(-1, -2)
    expected = _corrections(*three)[..., :2, :2]
    np.testing.assert_allclose(_corrections(*three[..., :2, :2]), expected, atol=1e-4)
