"""Corrects the padding in an MP3's Xing header, by which players know where the sound ends.

FFmpeg counts only the padding of the last frame, so one length in twenty is up to 46 samples long.
"""

from pathlib import Path

from tsmnet.audio.read.headers import id3_size

# Offsets from the header's name:
FRAMES, DELAY_AND_PADDING, CHECKSUM = 8, 141, 154
CHECKED_BYTES = 190  # from the frame's start
POLYNOMIAL = 0xA001


def correct_padding(path: Path, samples: int, sample_rate: int) -> None:
    with path.open("r+b") as file:
        start = file.seek(id3_size(file.read(10)))
        frame = bytearray(file.read(256))
        if (name := max(frame.find(b"Info", 0, 64), frame.find(b"Xing", 0, 64))) < 0:
            return
        frames = int.from_bytes(frame[name + FRAMES :][:4])
        field = slice(name + DELAY_AND_PADDING, name + DELAY_AND_PADDING + 3)
        delay, stated = divmod(int.from_bytes(frame[field]), 1 << 12)
        padding = frames * (1152 if sample_rate >= 32000 else 576) - delay - samples
        if stated < padding < 1 << 12:
            checksum = slice(name + CHECKSUM, name + CHECKSUM + 2)
            frame[field], frame[checksum] = (delay << 12 | padding).to_bytes(3), bytes(2)
            frame[checksum] = _crc(frame[:CHECKED_BYTES]).to_bytes(2)
            file.seek(start)
            file.write(frame)


def _crc(data: bytearray) -> int:
    value = 0
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ POLYNOMIAL * (value & 1)
    return value
