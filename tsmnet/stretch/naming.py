"""What outputs are called."""

from tsmnet.audio.names import OTHER_SUFFIXES, is_named_as_audio, suffix, without_suffix
from tsmnet.audio.write.formats import BY_SUFFIX, format_named_by
from tsmnet.errors import UsageError
from tsmnet.stretch.spec import StretchSpec

LOSSLESS_SUFFIXES = (".ape", ".au", ".caf", ".dsf", ".sph", ".tta", ".w64", ".wv")
MUXERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm"}


def speed_label(spec: StretchSpec) -> str:
    """Tells apart the outputs of a job with several speeds."""
    return f"{spec.speed:g}-{spec.ramp.end:g}x" if spec.ramp else f"{spec.speed:g}x"


def muxer_for(name: str, *, video: bool) -> str | None:
    """None unless a file of this name is to keep its picture."""
    return MUXERS.get(suffix(name)) if video else None


def writable_suffix(output: str, format: str | None, *, video: bool = False) -> str:
    """Empty if the name has none that means a format, and the source's format is to be kept."""
    ending = suffix(output.rpartition("/")[2])
    if video and (format or ending not in MUXERS):
        raise UsageError(f"{output}: --video writes {' '.join(MUXERS)}, and takes no format")
    if video or format or ending in BY_SUFFIX:
        return ending
    if is_named_as_audio(output) or ending in OTHER_SUFFIXES:
        raise UsageError(f"{output}: cannot write {ending}; use one of {' '.join(BY_SUFFIX)}")
    return ""


def output_name(source: str, format: str | None, *, video: bool = False) -> str:
    """The source's name, with another suffix only if the format has to change."""
    if muxer_for(source, video=video):
        return source
    named = format_named_by(source)
    if (named and format in (None, named)) or not (format or is_named_as_audio(source)):
        return source
    format = format or ("flac" if suffix(source) in LOSSLESS_SUFFIXES else "m4a")
    return f"{without_suffix(source) if is_named_as_audio(source) else source}.{format}"
