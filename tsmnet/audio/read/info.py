"""What a file says about its audio, and about its codec's delay and padding."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import av

from tsmnet.arrays import Audio
from tsmnet.audio.read.ffmpeg import usual_layout
from tsmnet.audio.read.headers import HeaderFacts

ITUNES = re.compile(r"\s*[0-9a-f]+ ([0-9a-f]{8}) ([0-9a-f]{8}) ([0-9a-f]{16})", re.IGNORECASE)
MOST_ITUNES = 1 << 14  # of delay or of padding
MP3_DECODER_DELAY, MP3_ENCODER_DELAY = 529, 528  # iTunes counts only the second
ENDLESS = 1 << 62


@dataclass(frozen=True)
class AudioInfo:
    sample_rate: int
    channels: int
    layout: str = ""
    container: str = ""
    codec: str = ""
    bits: int | None = None  # of a lossless source
    bit_rate: int | None = None  # of a lossy source, as stated; `measure_bandwidth` measures it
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


class Trim(NamedTuple):
    """In samples."""

    delay: int = 0
    length: int = ENDLESS
    most_padding: int = 0  # if more follows, the length is of some other sound, and is not used

    def __call__(self, blocks: Iterable[Audio]) -> Iterator[Audio]:
        position, held = -self.delay, list[Audio]()
        for block in blocks:
            start, stop = max(0, -position), max(0, self.length - position)
            position += block.shape[1]
            if start < min(stop, block.shape[1]):
                yield block[:, start:stop]
            if position > self.length and self.most_padding < ENDLESS:
                held.append(block[:, max(start, stop) :])
                if position - self.length > self.most_padding:
                    yield from held
                    held.clear()


def stated_trim(
    info: AudioInfo, stream: Any, header: HeaderFacts, tags: Mapping[str, str], late: float
) -> Trim:
    """`late` seconds of silence are put before the sound. The stream must not be open yet."""
    if header.samples:
        return Trim(0, header.samples, header.block_samples)
    texts = (text for key, text in tags.items() if "itunsmpb" in key)
    found = ITUNES.match(next(texts, ""))
    delay, padding, length = (int(part, 16) for part in found.groups()) if found else (0, 0, 0)
    length = length if max(delay, padding) < MOST_ITUNES else 0
    if (info.container, info.codec) == ("mov", "aac") and info.seconds:  # FFmpeg skips its delay
        seconds, unit = info.seconds, float(stream.time_base)
        if length and 0 <= round(seconds / unit) - length <= delay + padding:
            seconds = length * unit
        return Trim(0, round((late + seconds) * info.sample_rate), ENDLESS)
    if info.container == "mp3" and length and not header.states_delay:
        # FFmpeg 9 would use this tag too, and forgets the decoder's own delay.
        stream.codec_context.options = {"flags2": "+skip_manual"}
        is_counted = delay >= MP3_DECODER_DELAY + MP3_ENCODER_DELAY
        return Trim(delay + MP3_DECODER_DELAY * (not is_counted), length, padding + 2 * 1152)
    return Trim()
