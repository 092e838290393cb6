"""How outputs are written, and what they are called."""

from dataclasses import dataclass

from tsmnet.audio.names import OTHER_SUFFIXES, is_named_as_audio, suffix, without_suffix
from tsmnet.audio.write.formats import BY_SUFFIX, format_named_by
from tsmnet.errors import UsageError
from tsmnet.stretch.spec import StretchSpec
from tsmnet.stretch.wording import Wording

LOSSLESS_SUFFIXES = (".ape", ".au", ".caf", ".dsf", ".sph", ".tta", ".w64", ".wv")
MUXERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm"}


@dataclass(frozen=True)
class WriteOptions:
    """How to write, as a `StretchSpec` is how to stretch."""

    format: str | None = None  # None takes the one that the output's name, or else the source, has
    video: bool = False  # keeps the picture
    sidecars: bool = False  # subtitles, lyrics, cue sheets and covers go along
    overwrite: bool = False  # replaces files that tsmnet did not write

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


def speed_label(spec: StretchSpec) -> str:
    """Tells apart the outputs of a job with several speeds."""
    return f"{spec.speed:g}-{spec.ramp.end:g}x" if spec.ramp else f"{spec.speed:g}x"
