"""What outputs are called."""

from tsmnet.audio.formats import BY_SUFFIX, format_named_by
from tsmnet.audio.names import OTHER_SUFFIXES, is_named_as_audio, suffix, without_suffix
from tsmnet.errors import UsageError
from tsmnet.stretch.spec import StretchSpec

LOSSLESS_SUFFIXES = (".ape", ".au", ".caf", ".dsf", ".sph", ".tta", ".w64", ".wv")


def speed_label(spec: StretchSpec) -> str:
    """Tells apart the outputs of a job with several speeds."""
    return f"{spec.speed:g}-{spec.ramp.end:g}x" if spec.ramp else f"{spec.speed:g}x"


def writable_suffix(output: str, format: str | None) -> str:
    """Empty if the name has none that means a format, and the source's format is to be kept."""
    ending = suffix(output.rpartition("/")[2])
    if format or ending in BY_SUFFIX:
        return ending
    if is_named_as_audio(output) or ending in OTHER_SUFFIXES:
        raise UsageError(f"{output}: cannot write {ending}; use one of {' '.join(BY_SUFFIX)}")
    return ""


def output_name(source: str, format: str | None) -> str:
    """The source's name, with another suffix only if the format has to change."""
    named = format_named_by(source)
    if (named and format in (None, named)) or not (format or is_named_as_audio(source)):
        return source
    format = format or ("flac" if suffix(source) in LOSSLESS_SUFFIXES else "m4a")
    return f"{without_suffix(source) if is_named_as_audio(source) else source}.{format}"
