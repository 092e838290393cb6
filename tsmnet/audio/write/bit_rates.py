"""Chooses a lossy output's bit rate, so that the encoder keeps the source's bandwidth."""

import re
from typing import NamedTuple

import numpy as np

from tsmnet.audio.read.bandwidth import Bandwidth
from tsmnet.audio.read.info import AudioInfo
from tsmnet.audio.read.mp3_frames import MPEG1_KILOBITS, MPEG2_KILOBITS
from tsmnet.errors import UsageError


class Codec(NamedTuple):
    """Bits a second are for each channel."""

    least: int
    most: int
    usual: int  # for a lossless source at 44,100 Hz
    appetite: float  # for bits, beside the others at a like quality
    bandwidths: dict[int, int]  # in hertz, that the encoder keeps by itself at these kb/s
    takes_cutoff: bool = True


CODECS = {
    "mp3": Codec(
        8_000,
        320_000,
        128_000,
        1.4,
        {8: 3700, 16: 5500, 32: 11000, 48: 15100, 64: 17000, 96: 18600, 160: 20500},
    ),
    "aac": Codec(
        12_000, 256_000, 112_000, 1.3, {12: 2400, 24: 5750, 40: 13000, 64: 16000, 128: 20000}
    ),
    "opus": Codec(6_000, 256_000, 80_000, 1.0, {6: 4000, 12: 12000, 16: 20000}, takes_cutoff=False),
    "vorbis": Codec(
        16_000,
        250_000,
        96_000,
        1.2,
        {16: 8000, 32: 15100, 56: 17200, 64: 18900, 80: 20100},
        takes_cutoff=False,
    ),
}
OTHER_APPETITE = 1.4  # of AC-3, WMA and the like
HIGH_EFFICIENCY_APPETITE = 0.8
WORTH_BITS_HZ = 16_000  # an encoder is told to keep what lies above, but is given no more for it
HIGHEST_CUTOFF_HZ = 20_000
SAME_CODEC_GROWTH = 1.3  # at most; the source has shown that its rate will do
NOTABLE_CHANGE = 1.35
MET_WITHIN = 0.1


class Rate(NamedTuple):
    bit_rate: int
    cutoff: int | None = None  # in hertz, where the encoder's own would be too low


def parse_bit_rate(given: float | str, flag: str) -> int:
    """`64k`, `64 kb/s`, `64` or `64000`."""
    found = re.fullmatch(
        r"(\d+(?:[.,]\d+)?) ?(k(?:b(?:ps|it|it/s|/s)?)?)?", str(given).strip().lower()
    )
    number = float(found[1].replace(",", ".")) if found else 0
    bits = round(number * (1000 if number < 1000 or (found and found[2]) else 1))
    if not 6000 <= bits <= 2_048_000:
        raise UsageError(f"{flag} {given}: write a rate from 6k to 2048k, such as 64k")
    return bits


def asked_rate(name: str, channels: int, sample_rate: int, asked: int) -> Rate:
    """The nearest that the encoder takes."""
    if name == "mp3":
        kilobits = MPEG1_KILOBITS if sample_rate >= 32000 else MPEG2_KILOBITS
        return Rate(1000 * min(filter(None, kilobits), key=lambda k: abs(1000 * k - asked)))
    codec = CODECS[name]
    return Rate(min(max(asked, codec.least * channels), codec.most * channels))


def missed_rate(name: str, asked: int, written: int) -> list[str]:
    """A note, if the output's measured rate is not the one that was asked for."""
    is_met = abs(written - asked) <= MET_WITHIN * asked
    note = f"{name} did not come to {asked / 1000:g} kb/s: written with {written / 1000:.0f}"
    return [] if is_met else [note]


def keeping_rate(
    name: str,
    channels: int,
    sample_rate: int,
    source: AudioInfo,
    found: Bandwidth | None,
    pitch_ratio: float,
) -> Rate:
    """`found` is None for a lossless source."""
    codec = CODECS[name]
    usual = codec.usual * min(1, sample_rate / 44100)
    if found is None:
        return Rate(round(max(usual, codec.least) * channels))
    own = found.bit_rate / source.channels
    is_same = source.codec == name and not found.is_high_efficiency
    if is_same and name == "vorbis" and source.bit_rate:
        own = source.bit_rate / source.channels  # the nominal one stands for its quality setting
    bandwidth = min(found.bandwidth * pitch_ratio, HIGHEST_CUTOFF_HZ, sample_rate / 2)
    rates, hertz = 1000 * np.array([*codec.bandwidths]), [*codec.bandwidths.values()]
    needed = np.interp(
        min(bandwidth, WORTH_BITS_HZ) if codec.takes_cutoff else bandwidth, hertz, rates
    )
    if is_same:
        # The tables are rough, so a little less than they ask for is no reason to grow.
        each = own if needed < 1.1 * own else min(needed, SAME_CODEC_GROWTH * own)
    else:
        appetite = CODECS[source.codec].appetite if source.codec in CODECS else OTHER_APPETITE
        appetite = HIGH_EFFICIENCY_APPETITE if found.is_high_efficiency else appetite
        each = min(max(own * codec.appetite / appetite, needed), usual)
    each = min(max(each, codec.least), codec.most)
    is_cut = codec.takes_cutoff and np.interp(each, rates, hertz) < bandwidth
    return Rate(round(each * channels), round(bandwidth) if is_cut else None)


def changed_rate(name: str, source: int, written: int) -> list[str]:
    """A note, if a lossy output's measured rate is far from its source's."""
    if 1 / NOTABLE_CHANGE < written / source < NOTABLE_CHANGE:
        return []
    change = f"{source / 1000:.0f} kb/s became {written / 1000:.0f}"
    return [f"{name} takes another bit rate for the same sound: {change}"]
