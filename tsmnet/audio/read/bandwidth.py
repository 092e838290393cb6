"""Measures a lossy source's bit rate and bandwidth, which its header only guesses or leaves out."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.read.ffmpeg import as_blocks

RUN = 8  # packets that are decoded in a row
SETTLING = 3  # of those; a decoder needs the packets before
SPARSENESS = 16  # the step from one run to the next is a sixteenth of the packets so far
WINDOW = 512
FLOOR_DB = 75  # below the strongest bin; a codec's cut-off falls further
QUIETEST_DB = -100  # of full scale, in a bin


class Bandwidth(NamedTuple):
    bit_rate: int  # the mean of the audio packets
    bandwidth: float  # in hertz
    is_high_efficiency: bool = False  # HE-AAC, which gets far more from a bit than our AAC can


def measure_bandwidth(path: Path, name: str, track: int | None) -> Bandwidth | None:
    """Reads every packet, and decodes a few runs of them. None if there is too little to tell."""
    size = samples = decoded_packets = packets = ticks = next_run = 0
    power = np.zeros(WINDOW // 2 + 1)
    with AudioReader(path, name, track=track) as reader:
        stream, info = reader.stream, reader.info
        if stream.codec_context.name.startswith("pcm_"):  # libsndfile had to decode it first
            return Bandwidth(info.bit_rate, info.sample_rate / 2) if info.bit_rate else None
        frames = list[av.AudioFrame]()
        with suppress(av.FFmpegError):  # what lies before the damage will do
            for packet in filter(lambda packet: packet.size, reader.container.demux(stream)):
                size, ticks = size + packet.size, ticks + (packet.duration or 0)
                if (place := packets - next_run) >= 0:
                    with suppress(av.FFmpegError):
                        found = stream.decode(packet)
                        if place >= SETTLING:
                            frames += found
                            samples += sum(frame.samples for frame in found)
                            decoded_packets += 1
                    if place == RUN - 1:
                        power = np.maximum(power, _spectrum(frames, info.layout, info.channels))
                        frames, next_run = [], packets + 1 + packets // SPARSENESS
                packets += 1
        seconds = float(ticks * (stream.time_base or 0))
        is_high_efficiency = "HE" in (stream.profile or "")
    if not seconds and decoded_packets:
        seconds = packets * samples / decoded_packets / info.sample_rate
    if not seconds:
        return None
    floor = max(power.max() * 10 ** (-FLOOR_DB / 10), 10 ** (QUIETEST_DB / 10))
    top = np.flatnonzero(power > floor).max(initial=0)
    return Bandwidth(round(8 * size / seconds), top * info.sample_rate / WINDOW, is_high_efficiency)


def _spectrum(frames: list[av.AudioFrame], layout: str, channels: int) -> np.ndarray:
    """The mean power by bin, with a full-scale tone at about 1."""
    window = np.blackman(WINDOW)
    power = np.zeros(WINDOW // 2 + 1)
    with suppress(ValueError, av.FFmpegError):  # frames that change their kind midway
        for audio in as_blocks(frames, layout, channels):
            if count := audio.shape[1] // WINDOW:
                pieces = np.nan_to_num(audio[:, : count * WINDOW]).reshape(-1, WINDOW) * window
                power += np.square(np.abs(np.fft.rfft(pieces)) * 2 / window.sum()).mean(0)
    return power


def packet_rate(path: Path) -> int:
    """In bits a second, of the audio alone: without the container and its tags."""
    size = ticks = 0
    with AudioReader(path) as reader:
        for packet in reader.container.demux(reader.stream):
            size, ticks = size + packet.size, ticks + (packet.duration or 0)
        return round(8 * size / (ticks * (reader.stream.time_base or 0) or 1))
