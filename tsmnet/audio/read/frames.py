"""From FFmpeg's frames to blocks of floats, with their channels in the usual order."""

from collections.abc import Iterable, Iterator
from typing import Any

import av
import numpy as np

from tsmnet.arrays import Audio

BLOCK = 1 << 16
# By bit of WAV's channel mask, which is also FFmpeg's own order.
SPEAKERS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR"


def speaker_names(layout: str) -> list[str]:
    """Empty if the layout only counts its channels."""
    try:
        names = [channel.name for channel in av.AudioLayout(layout).channels]
    except ValueError:
        return []
    return [] if "NONE" in names else names


def usual_layout(layout: str) -> str:
    """The same speakers, in the order that every writer takes them in."""
    names = speaker_names(layout)
    order = _usual_order(names)
    return av.AudioLayout("+".join(names[at] for at in order)).name if order else layout


def as_blocks(frames: Iterable[av.AudioFrame], layout: str, channels: int) -> Iterator[Audio]:
    """Of frames that are all alike. Those with other channels are mixed into this layout."""
    for frame in _gathered(frames):
        own = speaker_names(frame.layout.name)
        if len(own) not in (0, 1, channels) and speaker_names(layout):
            frame = _converted(frame, layout)
        elif frame.format.name.startswith("s64"):  # which PyAV cannot turn into an array
            frame = _converted(frame, frame.layout)
        audio = _as_floats(frame)
        if len(audio) != channels:
            yield np.tile(audio.mean(0), (channels, 1))
        else:
            yield audio[_usual_order(speaker_names(frame.layout.name)) or slice(None)]


def _usual_order(names: list[str]) -> list[int]:
    """Empty if they are in it already, or it has no place for them."""
    usual = [name for name in SPEAKERS.split() if name in names]
    return [*map(names.index, usual)] if usual != names and len(usual) == len(names) else []


def _converted(frame: av.AudioFrame, layout: Any) -> av.AudioFrame:
    (converted,) = av.AudioResampler("fltp", layout, frame.sample_rate).resample(frame)
    return converted


def _gathered(frames: Iterable[av.AudioFrame]) -> Iterator[av.AudioFrame]:
    """Converting each small frame by itself would cost as much as decoding it."""
    fifo = av.AudioFifo()
    for frame in frames:
        frame.pts = None
        fifo.write(frame)
        if fifo.samples >= BLOCK and (whole := fifo.read()):
            yield whole
    if fifo.samples and (whole := fifo.read()):
        yield whole


def _as_floats(frame: av.AudioFrame) -> Audio:
    samples = frame.to_ndarray()
    if not frame.format.is_planar:
        samples = samples.reshape(frame.samples, -1).T
    audio = np.ascontiguousarray(samples, np.float32)
    if samples.dtype.kind != "f":
        audio /= 2 ** (8 * samples.itemsize - 1)
    return audio - 1 if samples.dtype.kind == "u" else audio
