"""Encodes a picture again at a constant frame rate, by repeating and leaving out frames."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any

import av
from av.video.frame import PictureType

from tsmnet.audio.read.timestamps import SourceClock, TrackClock
from tsmnet.text.numbers import Retime

H264 = "libx264", {"crf": "18", "preset": "fast"}
VP9 = "libvpx-vp9", {"crf": "24", "b": "0", "cpu-used": "4"}
COLOUR = ("colorspace", "color_range", "color_primaries", "color_trc")


class ConstantRate:
    def __init__(self, source: Any, target: Any, muxer: str, rate: Fraction, start: float) -> None:
        """It reads `source`, a stream, to its end. Its timestamps count from `start`."""
        self._rate = rate
        self._start = start
        source.thread_type = "AUTO"
        frames = _decoded(source)
        if (first := next(frames, None)) is None:
            raise ValueError("none of its frames can be decoded")
        self._frames = itertools.chain([first], frames)
        codec, options = VP9 if muxer == "webm" else H264
        self.stream = stream = target.add_stream(codec, rate, options)
        stream.width, stream.height = first.width, first.height
        is_even = first.width % 2 == first.height % 2 == 0
        depth = "10le" * (first.format.components[0].bits > 8)
        stream.pix_fmt = f"yuv{420 if is_even else 444}p{depth}"
        if source.sample_aspect_ratio:
            stream.codec_context.sample_aspect_ratio = source.sample_aspect_ratio
        for name in () if first.format.is_rgb else COLOUR:
            setattr(stream.codec_context, name, getattr(first, name))
        if first.rotation:
            stream.set_display_rotation(first.rotation)

    def packets(self, clock: SourceClock, to_output: Retime) -> Iterator[Any]:
        """Each moment gets the frame that is on the screen then."""
        track = TrackClock(clock)
        number, shown, end = 0, None, 0.0
        for frame in itertools.chain(self._frames, [None]):
            begins = end
            if frame is not None:
                if frame.time is not None:
                    begins = frame.time - self._start - track.lead(frame.time - self._start)
                end = begins + float((frame.duration or 0) * (frame.time_base or 0))
            least = 1 if frame is None else 0  # however short it has become, it has a picture
            while shown is not None and (
                number < least or (number + 0.5) / self._rate < to_output(begins)
            ):
                shown.pts, shown.time_base, shown.duration = number, 1 / self._rate, 1
                shown.pict_type = PictureType.NONE  # or each repeat of a key frame would be one
                yield from self.stream.encode(shown)
                number += 1
            shown = frame
        yield from self.stream.encode(None)


def _decoded(stream: Any) -> Iterator[Any]:
    for packet in stream.container.demux(stream):
        with suppress(av.InvalidDataError):  # the frame before stays on the screen
            yield from stream.decode(packet)
