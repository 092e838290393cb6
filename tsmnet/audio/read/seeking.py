"""Which files can be entered midway, and where in their sound a seek has landed."""

import io
from collections.abc import Sequence
from typing import BinaryIO

import av

from tsmnet.audio.read.info import AudioInfo

# Their timestamps count samples, or milliseconds, after a seek too.
INDEXED = ("flac", "matroska", "mov", "mp3")
LEAD_SECONDS = 2  # for a decoder to settle, and for tracks that are stored a little apart
FRAMES = 8  # that settle the time
LONGEST_PAGE, SERIAL = 65_307, slice(14, 18)  # of Ogg


def can_seek(info: AudioInfo, file: BinaryIO) -> bool:
    if info.container != "ogg":
        return info.container in INDEXED or info.codec.startswith("pcm_")
    # The timestamps start again in each link of a chain.
    first, size = file.read(SERIAL.stop), file.seek(0, io.SEEK_END)
    file.seek(max(0, size - LONGEST_PAGE))
    end = file.read()
    return end[end.rfind(b"OggS\0") :][SERIAL] == first[SERIAL]


def first_time(frames: Sequence[av.AudioFrame]) -> float | None:
    """Vorbis stamps a frame late where its blocks change size; the next ones tell."""
    times, played = [], 0.0
    for frame in frames:
        times += [] if frame.time is None else [frame.time - played]
        played += frame.samples / frame.sample_rate
    return min(times, default=None)
