"""How outputs are written, and what they are called."""

from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction

from tsmnet.audio.names import OTHER_SUFFIXES, is_named_as_audio, suffix, without_suffix
from tsmnet.audio.write.bit_rates import parse_bit_rate
from tsmnet.audio.write.formats import BY_SUFFIX, format_named_by
from tsmnet.errors import UsageError
from tsmnet.stretch.spec import StretchSpec
from tsmnet.stretch.wording import Wording

LOSSLESS_SUFFIXES = (".ape", ".au", ".caf", ".dsf", ".sph", ".tta", ".w64", ".wv")
NTSC = {"23.976": "24000/1001", "29.97": "30000/1001", "59.94": "60000/1001"}
MUXERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm"}


@dataclass(frozen=True)
class WriteOptions:
    """How to write, as a `StretchSpec` is how to stretch."""

    format: str | None = None  # None takes the one that the output's name, or else the source, has
    video: bool = False  # keeps the picture
    sidecars: bool = False  # subtitles, lyrics, cue sheets and covers go along
    overwrite: bool = False  # replaces files that tsmnet did not write
    bit_rate: int | None = None  # of a lossy output; None keeps the source's bandwidth
    fps: str | None = None  # a fraction; the picture is encoded again, at this constant rate
    gapless: bool = False  # a folder's tracks are stretched as one sound

    def with_rates(
        self, bit_rate: float | str | None, fps: float | str | None, wording: Wording
    ) -> "WriteOptions":
        """As numbers, or as they are typed."""
        if fps is not None and not self.video:
            raise UsageError(f"{wording.option('fps')} goes with {wording.option('video')}")
        bits = None if bit_rate is None else parse_bit_rate(bit_rate, wording.option("bitrate"))
        return replace(self, bit_rate=bits, fps=None if fps is None else _frame_rate(fps, wording))

    def muxer_for(self, output: str) -> str | None:
        """None unless a file of this name is to keep its picture."""
        return MUXERS.get(suffix(output)) if self.video else None

    def output_name(self, source: str) -> str:
        """The source's name, with another suffix only if the format has to change."""
        if self.muxer_for(source):
            return source
        named = format_named_by(source)
        if (named and self.format in (None, named)) or not (
            self.format or is_named_as_audio(source)
        ):
            return source
        format = self.format or ("flac" if suffix(source) in LOSSLESS_SUFFIXES else "m4a")
        return f"{without_suffix(source) if is_named_as_audio(source) else source}.{format}"

    def writable_suffix(self, output: str, wording: Wording) -> str:
        """Empty if the name has none that means a format, and the source's format is to be kept."""
        ending = suffix(output)
        if self.video and (self.format or ending not in MUXERS):
            flag = wording.option("video")
            raise UsageError(f"{output}: {flag} writes {' '.join(MUXERS)}, and takes no format")
        if self.video or self.format or ending in BY_SUFFIX:
            return ending
        if is_named_as_audio(output) or ending in OTHER_SUFFIXES:
            raise UsageError(f"{output}: cannot write {ending}; use one of {' '.join(BY_SUFFIX)}")
        return ""


def _frame_rate(given: float | str, wording: Wording) -> str:
    text = str(given).strip().replace(",", ".")
    with suppress(ValueError, ZeroDivisionError):
        if (
            len(text) < 30
            and "e" not in text.lower()
            and 1 <= (rate := Fraction(NTSC.get(text, text))) <= 240
        ):
            return str(rate.limit_denominator(1001))
    flag = wording.option("fps")
    raise UsageError(f"{flag} {given}: write a frame rate from 1 to 240, such as 30 or 29.97")


def speed_label(spec: StretchSpec) -> str:
    """Tells apart the outputs of a job with several speeds."""
    return f"{spec.speed:g}-{spec.ramp.end:g}x" if spec.ramp else f"{spec.speed:g}x"
