"""Chooses how to write an output so that it is as like its source as the format allows."""

from collections.abc import Callable
from dataclasses import dataclass

from tsmnet.audio.names import suffix
from tsmnet.audio.read.bandwidth import Bandwidth
from tsmnet.audio.read.info import AudioInfo
from tsmnet.audio.write.bit_rates import CODECS, asked_rate, keeping_rate

BY_SUFFIX = {
    **{f".{name}": name for name in ("wav", "flac", "aiff", "mp3", "m4a", "ogg", "opus")},
    ".wave": "wav",
    ".rf64": "wav",
    ".aif": "aiff",
    ".aifc": "aiff",
    ".m4b": "m4a",
    ".mp4": "m4a",
    ".oga": "ogg",
}
BY_CONTAINER = {
    "wav": "wav",
    "w64": "wav",
    "flac": "flac",
    "aiff": "aiff",
    "mp3": "mp3",
    "ogg": "ogg",
}
SAMPLE_RATES = {
    "mp3": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000),
    "aac": (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000),
    "opus": (8000, 12000, 16000, 24000, 48000),
    "vorbis": range(8000, 192_001),
    "flac": range(1, 655_351),
}
MAX_CHANNELS = {"mp3": 2, "aac": 8, "alac": 8, "opus": 255, "flac": 8, "vorbis": 255}
BITS = {"pcm": (8, 16, 24, 32), "flac": (8, 16, 24), "alac": (16, 24)}


@dataclass(frozen=True)
class Encoding:
    format: str
    codec: str  # pcm, float, mulaw, alaw, flac, alac, mp3, aac, vorbis or opus
    sample_rate: int
    channels: int
    bits: int | None
    bit_rate: int | None
    cutoff: int | None = None  # in hertz
    is_rate_asked: bool = False  # and so to be kept to, at some cost to the sound


def format_named_by(name: str) -> str | None:
    return BY_SUFFIX.get(suffix(name))


def format_of(source: AudioInfo) -> str:
    """The source's own format, or one that suits it if that cannot be written."""
    if source.container == "mov" or source.container in BY_CONTAINER:
        return BY_CONTAINER.get(source.container, "m4a")
    is_wide = source.channels > MAX_CHANNELS["aac"]
    return lossless_format(source) if source.bits or is_wide else "m4a"


def lossless_format(source: AudioInfo) -> str:
    return "flac" if _holds("flac", source) else "wav"


def track_format(muxer: str, source: AudioInfo, *, has_bit_rate: bool = False) -> str:
    """Of the sound file whose packets go into such a container."""
    stays_lossless = source.bits and not has_bit_rate
    is_wide = source.channels > MAX_CHANNELS["aac"]
    if muxer == "ogg" or (muxer == "webm" and source.codec == "vorbis"):
        return "ogg"
    if muxer == "webm":
        return "opus"
    if muxer == "matroska" and stays_lossless:
        return lossless_format(source)
    if muxer == "matroska":  # not AAC, whose delay many players of Matroska would play
        return "opus" if source.sample_rate == 48000 else "ogg"
    if muxer == "mov":
        return "wav" if is_wide or (stays_lossless and source.codec != "alac") else "m4a"
    is_too_much = is_wide or (stays_lossless and not _holds("alac", source))
    return "wav" if _is_mp4(source) and is_too_much else "m4a"


def _holds(codec: str, source: AudioInfo) -> bool:
    return (
        not source.is_float
        and (source.bits or 16) <= BITS[codec][-1]
        and source.channels <= MAX_CHANNELS[codec]
        and source.sample_rate in SAMPLE_RATES["flac"]
    )


def _is_mp4(source: AudioInfo) -> bool:
    return source.container == "mov" and not source.is_quicktime


def choose_encoding(
    format: str,
    source: AudioInfo,
    measure_bandwidth: Callable[[], Bandwidth | None] = lambda: None,
    *,
    bit_rate: int | None = None,
    pitch_ratio: float = 1,
) -> tuple[Encoding, list[str]]:
    """The encoding, and a line for each property that had to change.

    `measure_bandwidth` is called only between lossy formats, and if no `bit_rate` is asked for.
    """
    codec = _codec(format, source)
    if bit_rate and format in ("m4a", "ogg"):
        codec = {"alac": "aac", "flac": "vorbis"}.get(codec, codec)
    notes = []
    sample_rates = SAMPLE_RATES.get(codec, (source.sample_rate,))
    sample_rate = source.sample_rate
    if sample_rate not in sample_rates:
        sample_rate = next(
            (higher for higher in sample_rates if higher > sample_rate), sample_rates[-1]
        )
        notes.append(
            f"{codec} cannot hold {source.sample_rate:,} Hz: resampled to {sample_rate:,} Hz"
        )
    channels = source.channels
    if channels > MAX_CHANNELS.get(codec, channels):
        notes.append(f"{codec} cannot hold {channels} channels: mixed down to stereo")
        channels = 2
    bits = source.bits or 16
    if codec in BITS:
        companded = source.codec in ("pcm_mulaw", "pcm_alaw")  # 8 bits that span 14
        bits = next((b for b in BITS[codec] if b >= (16 if companded else bits)), BITS[codec][-1])
        if bits < (source.bits or 0):
            notes.append(f"{codec} cannot hold {source.bits} bits: written with {bits}")
    if codec not in CODECS:
        notes += [f"{codec} is lossless, and takes no bit rate"] * bool(bit_rate)
        return Encoding(format, codec, sample_rate, channels, bits, None), notes
    if bit_rate:
        rate = asked_rate(codec, channels, sample_rate, bit_rate)
    else:
        found = None if source.bits else measure_bandwidth()
        rate = keeping_rate(codec, channels, sample_rate, source, found, pitch_ratio)
    return Encoding(format, codec, sample_rate, channels, None, *rate, bool(bit_rate)), notes


def _codec(format: str, source: AudioInfo) -> str:
    if format in ("wav", "aiff"):
        companded = {"pcm_mulaw": "mulaw", "pcm_alaw": "alaw"}
        return "float" if source.is_float else companded.get(source.codec, "pcm")
    if format == "m4a":
        return "alac" if source.codec == "alac" or (source.bits and _is_mp4(source)) else "aac"
    if format == "ogg":
        is_kept = source.container == "ogg" and source.codec in ("opus", "flac")
        return source.codec if is_kept else "vorbis"
    return format
