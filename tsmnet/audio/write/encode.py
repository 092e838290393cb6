"""Writes blocks of audio to a file: libsndfile where it can, FFmpeg for the rest."""

import os
import struct
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol, cast

import av
import numpy as np
import soundfile

from tsmnet.arrays import Audio
from tsmnet.audio.metadata.chapters import Chapter, mp4_chapter_flags, write_container_chapters
from tsmnet.audio.metadata.chunks import (
    INFO_FIELDS,
    append_chunks,
    speaker_mask,
    write_speaker_mask,
)
from tsmnet.audio.metadata.tag_files import open_comments
from tsmnet.audio.names import MARK
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.read.ffmpeg import open_output, speaker_names
from tsmnet.audio.read.headers import id3_size
from tsmnet.audio.write.dither import Quantiser
from tsmnet.audio.write.formats import Encoding
from tsmnet.errors import AudioError, first_line

BLOCK = 1 << 16  # libsndfile's Vorbis encoder crashes on much larger writes
RIFF_LIMIT = 2**32 - 2**24  # with room for tags
LAYOUTS = {1: "mono", 2: "stereo", 3: "3.0", 4: "quad", 5: "5.0", 6: "5.1", 7: "6.1", 8: "7.1"}
VORBIS_ORDER = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 4, 5, 3],
    7: [0, 2, 1, 5, 6, 4, 3],
    8: [0, 2, 1, 6, 7, 4, 5, 3],
}
VORBIS_KILOBITS = (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 250)  # a channel, for quality 0 to 10
# Offsets from the header's name:
FRAMES, DELAY_AND_PADDING, CHECKSUM = 8, 141, 154
CHECKED_BYTES = 190  # from the frame's start
POLYNOMIAL = 0xA001
BY_MASK = 1 << 16  # Apple's name for a layout that is given as WAV gives it


class Writer(Protocol):
    def write(self, audio: Audio) -> None: ...
    def close(self) -> None: ...


@contextmanager
def open_writer(
    path: Path,
    encoding: Encoding,
    seconds: float,
    metadata: Mapping[str, str] = {},
    chapters: Callable[[], Sequence[Chapter]] = tuple,
    *,
    track_tags: Mapping[str, str] = {},
    is_audiobook: bool = False,
) -> Iterator[Writer]:
    """`seconds` is an estimate of the length. The audio must be within full scale unless float.

    The `chapters` are asked for at the end, when the source's clock is known.
    """
    writer: Writer
    try:
        is_ogg_flac = (encoding.format, encoding.codec) == ("ogg", "flac")
        if encoding.codec in ("mp3", "aac", "alac", "opus") or is_ogg_flac:
            writer = _FfmpegWriter(path, encoding, chapters, track_tags, is_audiobook=is_audiobook)
        else:
            writer = _SndfileWriter(path, encoding, seconds, metadata)
        try:
            yield writer
        finally:
            writer.close()
    except (av.FFmpegError, soundfile.SoundFileError) as error:
        _raise_if_full(path.parent)
        cause = getattr(error, "strerror", None) or getattr(error, "error_string", None)
        raise AudioError(
            f"cannot encode as {encoding.codec}: {cause or first_line(error)}"
        ) from None


def _raise_if_full(folder: Path) -> None:
    """libsndfile says only "System error", so ask the disk itself."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        probe.write(bytes(1 << 20))


class _UnsyncedFile(soundfile.SoundFile):
    """soundfile waits for the disk as it closes. That is done once, after the tags are written."""

    def flush(self) -> None:
        pass


class _SndfileWriter:
    def __init__(
        self, path: Path, encoding: Encoding, seconds: float, metadata: Mapping[str, str]
    ) -> None:
        self._encoding = encoding
        bits = encoding.bits or 0
        self._frame_bytes = encoding.channels * bits // 8
        self._quantise = Quantiser(24 if encoding.codec.endswith("law") else bits or 16)
        container = encoding.format.upper()
        level = None
        if (
            container == "WAV"
            and 1.5 * seconds * encoding.sample_rate * self._frame_bytes > RIFF_LIMIT
        ):
            container = "RF64"
        elif container == "WAV" and encoding.channels > 2 and encoding.codec in ("pcm", "float"):
            container = "WAVEX"
        subtype = {
            "float": "DOUBLE" if bits == 64 else "FLOAT",
            "mulaw": "ULAW",
            "alaw": "ALAW",
            "vorbis": "VORBIS",
        }.get(encoding.codec, f"PCM_{bits}")
        if subtype == "PCM_8":
            subtype = "PCM_U8" if encoding.format == "wav" else "PCM_S8"
        if encoding.bit_rate:
            each = (
                encoding.bit_rate / encoding.channels / 1000 * max(1, 44100 / encoding.sample_rate)
            )
            level = 1 - float(np.interp(each, VORBIS_KILOBITS, np.linspace(0, 1, 11)))
        self._is_32_bit_sized = container in ("WAV", "WAVEX", "AIFF")
        self._file = _UnsyncedFile(
            # Bytes allow a name that is not UTF-8, but Windows would read them in its code page.
            str(path) if sys.platform == "win32" else os.fsencode(path),
            "w",
            encoding.sample_rate,
            encoding.channels,
            subtype,
            format=container,
            compression_level=level,
        )
        if encoding.format == "wav":  # many programs read only these, and not ID3, from a WAV
            self._file.software = MARK
            for name in INFO_FIELDS:
                if metadata.get(name):
                    setattr(self._file, {"track": "tracknumber"}.get(name, name), metadata[name])

    def write(self, audio: Audio) -> None:
        codec = self._encoding.codec
        frames = self._file.frames + audio.shape[1]
        if self._is_32_bit_sized and frames * self._frame_bytes > RIFF_LIMIT:
            raise AudioError(f"the output passes this {self._encoding.format}'s 4 GiB; use FLAC")
        samples: np.ndarray = audio
        if codec == "vorbis":
            samples = audio[VORBIS_ORDER.get(len(audio), slice(None))]
        elif codec != "float":
            samples = self._quantise(audio)
            # libsndfile's companders overflow at the most negative value.
            samples = np.maximum(samples, -(2**31) + 2**16) if codec.endswith("law") else samples
        for start in range(0, samples.shape[1], BLOCK):
            self._file.write(samples[:, start : start + BLOCK].T)

    def close(self) -> None:
        self._file.close()


class _FfmpegWriter:
    def __init__(
        self,
        path: Path,
        encoding: Encoding,
        chapters: Callable[[], Sequence[Chapter]],
        track_tags: Mapping[str, str],
        *,
        is_audiobook: bool,
    ) -> None:
        self._path = path
        self._chapters = chapters
        self._encoding = encoding
        self._position = 0
        self._quantise = Quantiser(encoding.bits or 16)
        sample_rate = encoding.sample_rate
        muxer = "ipod" if encoding.format == "m4a" else encoding.format
        options = {}
        if muxer == "ipod":
            options["movie_timescale"] = str(sample_rate)  # so that the edit list is exact
            # With faststart, it can be played while it downloads.
            options["movflags"] = "faststart" + mp4_chapter_flags(chapters())
            options |= {"brand": "M4B "} if is_audiobook else {}
        self._container = open_output(path, muxer, options)
        codec = {"mp3": "libmp3lame", "opus": "libopus"}.get(encoding.codec, encoding.codec)
        self._layout = LAYOUTS.get(encoding.channels, f"{encoding.channels} channels")
        if codec == "alac":
            self._layout = {4: "4.0", 7: "6.1(back)", 8: "7.1(wide)"}.get(
                encoding.channels, self._layout
            )
        self._stream = cast(
            av.AudioStream, self._container.add_stream(codec, sample_rate, layout=self._layout)
        )
        if muxer == "ipod":
            self._stream.metadata.update(track_tags)
        options = {"cutoff": str(encoding.cutoff)} if encoding.cutoff else {}
        if codec == "libopus" and encoding.channels not in LAYOUTS:
            options["mapping_family"] = "255"  # each is coded by itself
        if codec == "libopus" and encoding.is_rate_asked:
            options["vbr"] = "constrained"
        self._stream.codec_context.options = options
        if encoding.bit_rate:
            self._stream.bit_rate = encoding.bit_rate
        else:
            planar = "p" * (codec == "alac")
            self._stream.format = f"s{16 if (encoding.bits or 16) <= 16 else 32}{planar}"

    def write(self, audio: Audio) -> None:
        bits = self._encoding.bits
        if self._encoding.codec != "mp3":
            samples = self._quantise(audio) if bits else audio
            packed = np.ascontiguousarray(samples.T).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(packed, "s32" if bits else "flt", self._layout)
        else:  # LAME takes the channels one after another
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(audio), "fltp", self._layout)
        frame.sample_rate = self._encoding.sample_rate
        frame.pts = self._position
        self._position += audio.shape[1]
        self._container.mux(self._stream.encode(frame))

    def close(self) -> None:
        with self._container:
            if self._encoding.format == "m4a":
                write_container_chapters(self._container, self._chapters())
            self._container.mux(self._stream.encode(None))
        if self._encoding.codec == "mp3" and self._position:
            correct_padding(self._path, self._position, self._encoding.sample_rate)


def correct_padding(path: Path, samples: int, sample_rate: int) -> None:
    """In an MP3's Xing header. FFmpeg counts only the last frame's, up to 46 samples too few."""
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
