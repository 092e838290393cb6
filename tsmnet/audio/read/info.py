"""What a file says about its audio."""

from dataclasses import dataclass

import av

from tsmnet.audio.read.frames import usual_layout


@dataclass(frozen=True)
class AudioInfo:
    sample_rate: int
    channels: int
    layout: str = ""
    container: str = ""
    codec: str = ""
    bits: int | None = None  # of a lossless source
    bit_rate: int | None = None  # of a lossy source, as stated; `survey` measures it
    seconds: float | None = None  # as stated or estimated by the container

    @property
    def is_float(self) -> bool:
        return self.codec.startswith("pcm_f")


def describe(container: av.container.InputContainer, stream: av.AudioStream) -> AudioInfo:
    codec = stream.codec_context.codec.canonical_name
    seconds = None
    if stream.duration and stream.time_base:
        seconds = float(stream.duration * stream.time_base)
    elif container.duration:
        seconds = container.duration / av.time_base
    bits = _bit_depth(stream, codec)
    kind = container.format.name.partition(",")[0]
    layout = usual_layout(stream.layout.name)
    bit_rate = None if bits else stream.bit_rate or None
    return AudioInfo(stream.rate, stream.channels, layout, kind, codec, bits, bit_rate, seconds)


def _bit_depth(stream: av.AudioStream, codec: str) -> int | None:
    header = stream.codec_context.extradata or b""
    if codec.startswith("pcm_"):
        return int("".join(filter(str.isdigit, codec)) or 8)
    if codec == "flac" and len(header) >= 14:
        return (int.from_bytes(header[12:14]) >> 4 & 31) + 1
    if codec == "alac" and len(header) >= 18:
        return header[17]
    if codec in ("ape", "tak", "tta", "wavpack", "wmalossless"):
        return min(stream.format.bits, 24)
    return None
