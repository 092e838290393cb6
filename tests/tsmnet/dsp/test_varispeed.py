import numpy as np

from tests.support.audio import noise
from tsmnet.dsp.buffers.track import Excerpt
from tsmnet.dsp.varispeed import read_at


def test_places_that_are_whole_but_for_rounding_give_the_samples_themselves():
    audio = noise(0.1, 8000, 2)
    source, paces = Excerpt(audio, 1000, audio.shape[1]), np.ones(200, np.float32)
    for error in (-1e-6, 0, 1e-6):
        read = read_at(source, np.arange(1100, 1300) + error, paces)
        assert np.array_equal(read, audio[:, 100:300])
    assert not np.allclose(read_at(source, np.arange(1100, 1300) + 0.01, paces), audio[:, 100:300])
