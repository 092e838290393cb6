"""Text subtitles inside a video: copied where the container allows, and otherwise converted."""

from fractions import Fraction
from typing import Any

import av

from tsmnet.audio.read.containers import codec_name
from tsmnet.text.retiming import Retime
from tsmnet.text.subtitles import retime_overrides

# By muxer. The first is what all others become.
CODECS = {
    "mp4": ["mov_text"],
    "mov": ["mov_text"],
    "webm": ["webvtt"],
    "matroska": ["subrip", "ass", "webvtt"],
}
MILLISECOND = Fraction(1, 1000)


def is_text(stream: Any) -> bool:
    return stream.type == "subtitle" and any(
        codec_name(stream) in codecs for codecs in CODECS.values()
    )


class SubtitleTrack:
    def __init__(self, source: Any, target: Any, muxer: str) -> None:
        self._decoder = source.codec_context
        self._is_ass = codec_name(source) == "ass"
        self.is_converted = codec_name(source) not in CODECS[muxer]
        if self.is_converted:
            self._decoder.open(strict=False)
            self.stream = target.add_stream(CODECS[muxer][0], time_base=MILLISECOND)
            self.stream.codec_context.subtitle_header = self._decoder.subtitle_header
        else:
            self.stream = target.add_stream_from_template(source, opaque=True)
        self.stream.time_base = MILLISECOND

    def cue(self, packet: Any, start: float, end: float, retime: Retime) -> Any:
        """The packet to write. None for the blanks with which MP4 ends a cue."""
        if self.is_converted:
            cue = self._decoder.decode2(packet)
            if not cue or not any(part.dialogue for part in cue):
                return None
            return self.stream.codec_context.encode_subtitle(cue)
        if self._is_ass:
            text = retime_overrides(bytes(packet).decode("latin-1"), start, end, retime)
            return av.Packet(text.encode("latin-1"))
        return packet
