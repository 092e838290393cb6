"""Labels an output's channels as its source's are."""

import struct
from pathlib import Path

from tsmnet.audio.metadata.chunks import append_chunks, speaker_mask, write_speaker_mask
from tsmnet.audio.metadata.tag_files import open_comments
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.read.frames import speaker_names

BY_MASK = 1 << 16  # Apple's name for a layout that is given as WAV gives it


def label_speakers(output: Path, layout: str) -> str | None:
    """Returns the layout that the output has instead, if it cannot have this one."""
    names = speaker_names(layout)
    if len(names) <= 2:
        return None
    if (mask := speaker_mask(names)) and output.suffix == ".flac":
        flac = open_comments(output)
        flac["WAVEFORMATEXTENSIBLE_CHANNEL_MASK"] = f"0x{mask:04X}"
        flac.save()
    elif mask and output.suffix == ".aiff":
        append_chunks(output, [(b"CHAN", struct.pack(">3I", BY_MASK, mask, 0))])
    elif mask:
        write_speaker_mask(output, mask)
    with AudioReader(output) as reader:
        return None if reader.info.layout == layout else reader.info.layout
