"""What headers claim, where a decoder would hide that the claim is wrong."""

import re
import struct
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

from mutagen import MutagenError
from mutagen.ogg import OggPage

UNKNOWN_WAV_SIZE = 0x7FFF0000  # from here up: what programs write when the output is a pipe
UNCOMPRESSED = (0, 1, 3, 6, 7, 0xFFFE)  # by WAV's format tags; the last only names one of the rest
TELEPHONE_ADPCM = (0x38, 0x40)  # NMS and G.721, whose bits FFmpeg reads in another order
G72X_IN_AU = [code.to_bytes(4) for code in (23, 25, 26)]
MOST_BLOCK = 1024  # samples, where a header's byte rate is too rough to tell


@dataclass(frozen=True)
class HeaderFacts:
    cut_off: bool = False  # the header promises more audio than the file has
    understated: int = 0  # the offset of its size, if audio goes on after the end that this gives
    counts_frames: bool = False  # an MP3 whose length is known, not guessed from its bit rate
    states_delay: bool = False  # an MP3, in the way that LAME does
    needs_libsndfile: bool = False  # FFmpeg would misread it
    is_webm: bool = False
    samples: int = 0  # of a compressed WAV, without the padding of its last block
    block_samples: int = 0


def inspect_header(file: BinaryIO) -> HeaderFacts:
    size = file.seek(0, 2)
    file.seek(0)
    head = file.read(12)
    if head.startswith(b"RIFX") or (head.startswith(b".snd") and file.read(4) in G72X_IN_AU):
        facts = HeaderFacts(needs_libsndfile=True)
    elif head.startswith(b"OggS"):
        facts = HeaderFacts(needs_libsndfile=_is_one_page_of_vorbis(file, size))
    elif head.startswith(b"\x1aE\xdf\xa3"):
        facts = HeaderFacts(is_webm=b"webm" in file.read(40))
    else:
        facts = _wav(file, size) if head[:4] + head[8:] == b"RIFFWAVE" else _mp3(file, head)
    file.seek(0)
    return facts


def _wav(file: BinaryIO, size: int) -> HeaderFacts:
    codec = samples = block = 0
    while len(chunk := file.read(8)) == 8 and any(chunk):
        name, length = struct.unpack("<4sI", chunk)
        end = file.tell() + length
        if name == b"fmt " and len(fields := file.read(14)) == 14:
            codec, _, rate, byte_rate, block_bytes = struct.unpack("<HHIIH", fields)
            block = -(-rate * block_bytes // max(byte_rate, 1))
        elif name == b"fact" and codec not in UNCOMPRESSED:
            samples = int.from_bytes(file.read(4), "little")
        if name == b"data" and codec in TELEPHONE_ADPCM:
            return HeaderFacts(
                cut_off=size < end and length < UNKNOWN_WAV_SIZE,
                needs_libsndfile=True,
                samples=samples,
                block_samples=max(block, MOST_BLOCK),
            )
        if name != b"data":
            file.seek(end + length % 2)
        elif end > size:
            return HeaderFacts(cut_off=length < UNKNOWN_WAV_SIZE)
        else:
            file.seek(end)
            rest = file.read(16)
            goes_on = size - end >= 2**32 or (len(rest) == 16 and not is_trailer(rest, size - end))
            understated = (end - length - 4) * goes_on
            return HeaderFacts(
                understated=understated, samples=samples, block_samples=2 * max(block, MOST_BLOCK)
            )
    return HeaderFacts()


def _is_one_page_of_vorbis(file: BinaryIO, size: int) -> bool:
    """Of sound, in mono or stereo. FFmpeg ends such a file at the wrong sample."""
    file.seek(0)
    with suppress(MutagenError, EOFError):
        first = page = OggPage(file)
        if not (first.packets and re.match(rb"\x01vorbis\0{4}[\x01\x02]", first.packets[0])):
            return False
        while page.position <= 0 and page.serial == first.serial:
            page = OggPage(file)
        return page.serial == first.serial and page.last and file.tell() == size
    return False


def is_trailer(start: bytes, size: int) -> bool:
    """Whether the `size` bytes after the audio begin like a chunk or a tag."""
    start = start[1:] if start[0] == 0 else start  # the padding of an odd length
    if start.startswith((b"ID3", b"TAG", b"APETAGEX")):
        return True
    return bool(re.match(rb"[\w ]{4}", start)) and int.from_bytes(start[4:8], "little") <= size


def id3_size(head: bytes) -> int:
    """Of the tag that these ten bytes begin, if they do."""
    if not head.startswith(b"ID3"):
        return 0
    return 10 + sum(byte << 7 * (3 - i) for i, byte in enumerate(head[6:10]))


def _mp3(file: BinaryIO, head: bytes) -> HeaderFacts:
    file.seek(id3_size(head))
    frame = file.read(192)
    return HeaderFacts(
        counts_frames=bool(re.search(rb"Xing|Info|VBRI", frame[:64])),
        states_delay=bool(re.search(rb"(?s)(Xing|Info).{4,116}(LAME|Lav[fc])", frame)),
    )
