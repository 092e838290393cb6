"""How a recording becomes a corpus's segments."""

import io
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import soundfile

from tsmnet.arrays import Audio
from tsmnet.audio.downmix import as_mono, stereo_matrix
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.resample import resample_blocks

MIN_SECONDS = 0.5  # a little more than one of the paper's training crops
MOST_CHANNELS = 8  # of FLAC
FULL_SCALE = 32767 / 32768


@dataclass(frozen=True)
class Segmenter:
    """The settings that shape the audio."""

    sample_rate: int
    segment_seconds: float
    keeps_channels: bool = False

    def segments(self, reader: AudioReader) -> Iterator[Audio]:
        """(samples, channels). An end too short to train on stays with the segment before it."""
        info, blocks = reader.info, reader.blocks()
        channels = info.channels if self.keeps_channels else 1
        if channels > MOST_CHANNELS:
            matrix, channels = stereo_matrix(info.layout, channels), 2
            blocks = (matrix @ block for block in blocks)
        size = round(self.segment_seconds * self.sample_rate)
        enough = size + MIN_SECONDS * self.sample_rate
        held = [np.zeros((0, channels), np.float32)]
        samples = 0
        mixed = blocks if self.keeps_channels else as_mono(blocks)
        for block in resample_blocks(mixed, info.sample_rate, self.sample_rate):
            held.append(block.T)
            samples += block.shape[1]
            while samples >= enough:
                audio = np.concatenate(held)
                yield audio[:size]
                held = [audio[size:]]
                samples = samples - size
        yield np.concatenate(held)

    def flac(self, audio: Audio, gain: float) -> bytes:
        buffer = io.BytesIO()
        integers = np.rint(audio * np.float32(gain * 32768)).astype(np.int16)
        soundfile.write(buffer, integers, self.sample_rate, "PCM_16", format="FLAC")
        return buffer.getvalue()


def mono_of(segment: Audio) -> Audio:
    """(samples, channels) -> (samples,)"""
    return segment[:, 0] if segment.shape[1] == 1 else next(as_mono([segment.T]))[0]


def gain_for(peak: float) -> float:
    """Resampling lifts a loud master's peaks over full scale; it is turned down, not clipped."""
    return FULL_SCALE / max(peak, FULL_SCALE)
