"""WAV through pipes, a few milliseconds at a time. The decoders wait for more before they start."""

import io
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import soundfile

from tsmnet.arrays import MAX_CHANNELS, MAX_SAMPLE_RATE, MIN_SAMPLE_RATE, Audio, unusable_samples
from tsmnet.audio.read.headers import UNKNOWN_WAV_SIZE, is_trailer
from tsmnet.audio.write.dither import Quantiser
from tsmnet.errors import AudioError

PCM, FLOAT, ALAW, MULAW, EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
SUBTYPES = {  # by tag and bytes
    (PCM, 1): "PCM_U8",
    (PCM, 2): "PCM_16",
    (PCM, 3): "PCM_24",
    (PCM, 4): "PCM_32",
    (FLOAT, 4): "FLOAT",
    (FLOAT, 8): "DOUBLE",
    (ALAW, 1): "ALAW",
    (MULAW, 1): "ULAW",
}
MOST_HEADER_BYTES = 1 << 24
ENDLESS = 0xFFFFFFFF
BLOCK = 256
TRAILER_BYTES = 16  # by which a tag is told from more audio


class WavStream:
    """Reads one, and encodes another of the same format."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file = file
        self._name = name
        self._samples = 0
        self._format, self._size = self._read_header()
        tag, self.channels, self.sample_rate, _, self._frame = struct.unpack_from(
            "<HHIIH", self._format
        )
        tag = int.from_bytes(self._format[24:26], "little") if tag == EXTENSIBLE else tag
        width = self._frame / max(1, self.channels)
        if not self.channels or (tag, width) not in SUBTYPES:
            raise AudioError(f"{name}: a live WAV must be PCM, float, A-law or mu-law")
        if (
            self.channels > MAX_CHANNELS
            or not MIN_SAMPLE_RATE <= self.sample_rate <= MAX_SAMPLE_RATE
        ):
            raise AudioError(
                f"{name}: cannot take {self.channels} channels at {self.sample_rate} Hz"
            )
        self._subtype = SUBTYPES[tag, int(width)]
        self.is_float = tag == FLOAT
        self.is_cut_off = False
        self._quantise = Quantiser(16)

    @property
    def header(self) -> bytes:
        chunk = struct.pack("<4sI", b"fmt ", len(self._format)) + self._format
        endless = struct.pack("<I", ENDLESS)
        return b"RIFF" + endless + b"WAVE" + chunk + b"data" + endless

    def blocks(self) -> Iterator[Audio]:
        pending = b""
        for data in self._data():
            pending += data
            whole = len(pending) // self._frame * self._frame
            if whole:
                yield self._decoded(pending[:whole])
            pending = pending[whole:]
        self.is_cut_off |= bool(pending)

    def encoded(self, audio: Audio) -> bytes:
        if self._subtype.endswith("LAW"):  # libsndfile's companders overflow at full scale
            audio = audio.clip(-0.999, 0.999)
        samples = self._quantise(audio) if self._subtype == "PCM_16" else audio
        data = io.BytesIO()
        soundfile.write(data, samples.T, self.sample_rate, self._subtype, "LITTLE", "RAW")
        return data.getvalue()

    def _decoded(self, data: bytes) -> Audio:
        layout = {"samplerate": self.sample_rate, "channels": self.channels, "format": "RAW"}
        samples, _ = soundfile.read(
            io.BytesIO(data), dtype="float32", subtype=self._subtype, endian="LITTLE", **layout
        )
        audio = np.ascontiguousarray(samples.reshape(-1, self.channels).T)
        if fault := unusable_samples(audio, self.sample_rate, self._samples):
            raise AudioError(f"{self._name}: it holds {fault}")
        self._samples += audio.shape[1]
        return audio

    def _data(self) -> Iterator[bytes]:
        step = BLOCK * self._frame
        left = self._size if self._size < UNKNOWN_WAV_SIZE else 0
        is_sized = left > 0
        while left and (data := self._file.read(min(left, step))):
            left -= len(data)
            yield data
        self.is_cut_off = left > 0
        data = self._file.read(TRAILER_BYTES)
        is_tag = is_sized and (len(data) < TRAILER_BYTES or is_trailer(data, MOST_HEADER_BYTES))
        while data:  # to the end in any case, or the writer would find its pipe broken
            if not is_tag:
                yield data
            data = self._file.read(step)

    def _read_header(self) -> tuple[bytes, int]:
        """The format chunk, and the stated size of the audio."""
        head = self._file.read(12)
        if head[:4] not in (b"RIFF", b"RF64") or head[8:] != b"WAVE":
            raise AudioError(f"{self._name}: not a WAV stream; `ffmpeg -i FILE -f wav -` makes one")
        format_chunk, seen = b"", 0
        while len(chunk := self._file.read(8)) == 8:
            name, size = struct.unpack("<4sI", chunk)
            if name == b"data":
                if len(format_chunk) < 16:
                    break
                return format_chunk, size
            if (seen := seen + size + 8) > MOST_HEADER_BYTES:
                raise AudioError(f"{self._name}: its header is over {MOST_HEADER_BYTES >> 20} MiB")
            content = self._file.read(size + size % 2)
            format_chunk = content if name == b"fmt " else format_chunk
        raise AudioError(f"{self._name}: its WAV header is cut off or damaged")
