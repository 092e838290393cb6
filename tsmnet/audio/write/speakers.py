"""Labels an output's channels as its source's are."""

from pathlib import Path

from mutagen.flac import FLAC

from tsmnet.audio.metadata.chunks import speaker_mask, write_speaker_mask
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.read.frames import speaker_names


def label_speakers(output: Path, layout: str) -> str | None:
    """Returns the layout that the output has instead, if it cannot have this one."""
    names = speaker_names(layout)
    if len(names) <= 2:
        return None
    if (mask := speaker_mask(names)) and output.suffix == ".flac":
        flac = FLAC(output)
        flac["WAVEFORMATEXTENSIBLE_CHANNEL_MASK"] = f"0x{mask:04X}"
        flac.save()
    elif mask:
        write_speaker_mask(output, mask)
    with AudioReader(output) as reader:
        return None if reader.info.layout == layout else reader.info.layout
