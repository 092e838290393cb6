"""Encodes a picture again at a constant frame rate, by repeating and leaving out frames."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any

import av
from av.video.frame import PictureType

from tsmnet.audio.read.timestamps import SourceClock, TrackClock
from tsmnet.text.cuts import Cut
from tsmnet.text.numbers import Retime

H264 = "libx264", {"crf": "18", "preset": "fast"}
VP9 = "libvpx-vp9", {"crf": "24", "b": "0", "cpu-used": "4"}
KEY_FRAME_SECONDS = 15  # that a seek allows for, where it does not find the key frame itself
COLOUR = ("colorspace", "color_range", "color_primaries", "color_trc")


class ConstantRate:
    def __init__(self, source: Any, target: Any, muxer: str, rate: Fraction, start: float) -> None:
        """It reads `source`, a stream, to its end. Its timestamps count from `start`."""
        self._source = source
        self._rate = rate
        self._number = 0  # of the next frame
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
        if not isinstance(to_output, Cut):
            yield from self._played(self._frames, clock, to_output, math.inf)
        else:
            container = self._source.container
            is_indexed = container.format.name.startswith(("mov", "matroska"))
            for take in to_output.takes:
                seek_passage(container, to_output, clock, KEY_FRAME_SECONDS * (not is_indexed))
                last = to_output.start + to_output.seconds
                yield from self._played(_decoded(self._source), clock, take, last)
        yield from self.stream.encode(None)

    def _played(
        self, frames: Iterator[Any], clock: SourceClock, to_output: Retime, last: float
    ) -> Iterator[Any]:
        """Each moment up to the `last` gets the frame that is on the screen then."""
        track = TrackClock(clock)
        shown, end = None, 0.0
        for frame in itertools.chain(frames, [None]):
            begins = end if last == math.inf else last
            if frame is not None:
                begins = end
                if frame.time is not None:
                    begins = frame.time - self._start - track.lead(frame.time - self._start)
                end = begins + float((frame.duration or 0) * (frame.time_base or 0))
            # However short it has become, it has a picture.
            least = 1 if frame is None or begins >= last else 0
            while shown is not None and (
                self._number < least or (self._number + 0.5) / self._rate < to_output(begins)
            ):
                shown.pts, shown.time_base, shown.duration = self._number, 1 / self._rate, 1
                shown.pict_type = PictureType.NONE  # or each repeat of a key frame would be one
                yield from self.stream.encode(shown)
                self._number += 1
            if begins >= last:
                return
            shown = frame


def seek_passage(container: Any, cut: Cut, clock: SourceClock, lead: float) -> None:
    """To `lead` seconds before it. Timestamps that jump can be followed only from the start."""
    seconds = 0 if clock.jumps else max(0, cut.start - lead)
    container.seek((container.start_time or 0) + round(seconds * av.time_base))


def _decoded(stream: Any) -> Iterator[Any]:
    for packet in stream.container.demux(stream):
        with suppress(av.InvalidDataError):  # the frame before stays on the screen
            yield from stream.decode(packet)
