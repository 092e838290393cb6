"""What outputs are called."""

from tsmnet.audio.formats import format_named_by
from tsmnet.audio.names import is_named_as_audio, suffix, without_suffix
from tsmnet.change import Change

LOSSLESS_SUFFIXES = (".ape", ".au", ".caf", ".dsf", ".sph", ".tta", ".w64", ".wv")


def speed_label(change: Change) -> str:
    """Tells apart the outputs of a job with several speeds."""
    return f"{change.speed:g}x"


def output_name(source: str, format: str | None) -> str:
    """The source's name, with another suffix only if the format has to change."""
    named = format_named_by(source)
    if (named and format in (None, named)) or not (format or is_named_as_audio(source)):
        return source
    format = format or ("flac" if suffix(source) in LOSSLESS_SUFFIXES else "m4a")
    return f"{without_suffix(source) if is_named_as_audio(source) else source}.{format}"
