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
    is_float: bool = False  # losslessly so
    is_quicktime: bool = False  # and not MP4, which FFmpeg reads as the same container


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
    return AudioInfo(
        stream.rate,
        stream.channels,
        layout,
        kind,
        codec,
        bits,
        bit_rate,
        seconds,
        is_float=codec.startswith("pcm_f") or (codec == "wavpack" and _is_float(stream)),
        is_quicktime=kind == "mov" and container.metadata.get("major_brand", "qt").startswith("qt"),
    )


def _is_float(stream: av.AudioStream) -> bool:
    return bool(stream.format) and stream.format.name.startswith("flt")


def _bit_depth(stream: av.AudioStream, codec: str) -> int | None:
    header = stream.codec_context.extradata or b""
    if codec.startswith("pcm_"):
        return int("".join(filter(str.isdigit, codec)) or (8 if codec.endswith("law") else 24))
    if codec == "flac" and len(header) >= 14:
        return (int.from_bytes(header[12:14]) >> 4 & 31) + 1
    if codec == "alac" and len(header) >= 18:
        return header[17]
    if codec == "wavpack" and _is_float(stream):
        return 32
    if codec.startswith(("ape", "tak", "tta", "wavpack", "wmalossless", "truehd", "mlp", "dsd_")):
        return min(stream.format.bits, 24) if stream.format else 24
    return None
