"""Chooses how to write an output so that it is as like its source as the format allows."""

from collections.abc import Callable
from dataclasses import dataclass

from tsmnet.audio.names import suffix
from tsmnet.audio.read.info import AudioInfo
from tsmnet.audio.read.survey import Survey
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
MAX_CHANNELS = {"mp3": 2, "aac": 8, "alac": 8, "opus": 8, "flac": 8, "vorbis": 8}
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


def format_named_by(name: str) -> str | None:
    return BY_SUFFIX.get(suffix(name))


def format_of(source: AudioInfo) -> str:
    """The source's own format, or one that suits it if that cannot be written."""
    if source.container == "mov" or source.container in BY_CONTAINER:
        return BY_CONTAINER.get(source.container, "m4a")
    return "flac" if source.bits else "m4a"


def choose_encoding(
    format: str,
    source: AudioInfo,
    survey: Callable[[], Survey | None] = lambda: None,
    *,
    bit_rate: int | None = None,
    pitch_ratio: float = 1,
) -> tuple[Encoding, list[str]]:
    """The encoding, and a line for each property that had to change.

    `survey` is called only between lossy formats, and if no `bit_rate` is asked for.
    """
    codec = "aac" if format == "m4a" and bit_rate else _codec(format, source)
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
        rate, more = asked_rate(codec, channels, bit_rate)
    else:
        found = None if source.bits else survey()
        rate, more = keeping_rate(codec, channels, sample_rate, source, found, pitch_ratio)
    return Encoding(format, codec, sample_rate, channels, None, *rate), notes + more


def _codec(format: str, source: AudioInfo) -> str:
    if format in ("wav", "aiff"):
        companded = {"pcm_mulaw": "mulaw", "pcm_alaw": "alaw"}
        return "float" if source.is_float else companded.get(source.codec, "pcm")
    if format == "m4a":
        return "alac" if source.codec == "alac" else "aac"
    if format == "ogg":
        return "opus" if (source.container, source.codec) == ("ogg", "opus") else "vorbis"
    return format
