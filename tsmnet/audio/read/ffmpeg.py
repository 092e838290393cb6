"""FFmpeg's containers, tags and frames, alike in PyAV 18 and 19."""

import errno
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import av
import numpy as np

from tsmnet.arrays import Audio

# PyAV 19 always keeps bytes that are not UTF-8 as surrogates, and no longer takes this argument.
KEEPING_BYTES: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if av.__version__.startswith("18.") else {}
)
HANDLERS = re.compile(r"^\s*$|handler|^core media|^iso media|^gpac|^l-smash|^gopro", re.IGNORECASE)
NOT_UTF_8 = re.compile("[\udc80-\udcff]")
BLOCK = 1 << 16
# By bit of WAV's channel mask, which is also FFmpeg's own order.
SPEAKERS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR"


def open_input(
    file: BinaryIO | str, format: str | None = None, options: dict[str, str] | None = None
) -> av.container.InputContainer:
    source: Any = file if isinstance(file, str) else _QuietlySeeking(file)
    return av.open(source, "r", format, options, **KEEPING_BYTES)


def open_output(path: Path, muxer: str, options: dict[str, str]) -> av.container.OutputContainer:
    return av.open(str(path.absolute()), "w", muxer, options, **KEEPING_BYTES)


class _QuietlySeeking:
    """A damaged file can make FFmpeg seek anywhere. PyAV would print each exception in full.

    It has no name, so FFmpeg must go by the content.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.read, self.tell = file.read, file.tell

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError, OverflowError):
            return -errno.EINVAL


class PassedOn(str):
    """A tag that is not UTF-8. Its code page is unknown, so any writer gets its very bytes."""

    __slots__ = ()

    def __str__(self) -> str:
        return self

    def encode(self, encoding: str = "utf-8", errors: str = "strict") -> bytes:
        return super().encode(encoding, "surrogateescape")


def as_text(tag: str) -> str:
    return PassedOn(tag) if NOT_UTF_8.search(tag) else tag


def text_tags(tags: Mapping[str, str]) -> dict[str, str]:
    return {as_text(key): as_text(value) for key, value in tags.items()}


def track_name(stream: Any) -> str | None:
    """MP4 has two places for it, and writers fill the second with their own defaults."""
    tags = {key.lower(): value for key, value in text_tags(stream.metadata).items()}
    handler = tags.get("handler_name", "")
    return tags.get("title") or tags.get("name") or (None if HANDLERS.search(handler) else handler)


def codec_name(stream: Any) -> str:
    """Empty if FFmpeg has no decoder for it."""
    context = getattr(stream, "codec_context", None)
    return str(context.codec.canonical_name) if context else ""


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


def as_blocks(
    frames: Iterable[av.AudioFrame], layout: str, channels: int, size: int = BLOCK
) -> Iterator[Audio]:
    """Of frames that are all alike. Those with other channels are mixed into this layout."""
    for frame in _gathered(frames, size):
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


def _gathered(frames: Iterable[av.AudioFrame], size: int) -> Iterator[av.AudioFrame]:
    """Converting each small frame by itself would cost as much as decoding it."""
    fifo = av.AudioFifo()
    for frame in frames:
        frame.pts = None
        fifo.write(frame)
        if fifo.samples >= size and (whole := fifo.read()):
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
