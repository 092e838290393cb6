"""Reads audio of any format, chosen by content, in blocks."""

import io
import itertools
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from operator import attrgetter
from pathlib import Path
from typing import BinaryIO, Self

import av
import numpy as np
import soundfile

from tsmnet.arrays import Audio
from tsmnet.audio.read.clock import SourceClock
from tsmnet.audio.read.containers import guessed_tags, open_input, text_tags
from tsmnet.audio.read.frames import BLOCK, as_blocks
from tsmnet.audio.read.gaps import (
    LEAST_SECONDS,
    FlacClock,
    GapFiller,
    Span,
    Stamped,
    is_picture,
    picture_spans,
    start_of,
)
from tsmnet.audio.read.headers import inspect_header
from tsmnet.audio.read.info import describe
from tsmnet.audio.read.joined_mp3s import FilePart, mp3_parts
from tsmnet.audio.resample import resample_blocks
from tsmnet.errors import AudioError

NO_AUDIO_STREAM = "it has no audio stream that can be decoded"
# No playlists or scripts: those would make the decoder open other files, or the network.
CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dts,eac3,flac,flv,g722,matroska,mov,mp3,mpc,mpc8,"
    "mpeg,mpegts,nistsphere,ogg,tak,tta,voc,w64,wav,wv"
)
EXACT_LENGTH = {"aiff", "flac", "mov"}  # containers whose stated duration can be trusted
# In any other, FFmpeg works the times out from the samples, so only damage can leave a gap.
STAMPED = {"asf", "avi", "flac", "flv", "matroska", "mov", "mpeg", "mpegts", "ogg"}
SHORTFALL_SECONDS = 0.1  # more than any codec's delay and padding


class UndecodableError(AudioError):
    """`reason` is one of empty, undecodable, unreadable and non-finite."""

    def __init__(self, name: str, reason: str, detail: str) -> None:
        super().__init__(name, reason, detail)
        self.name = name
        self.reason = reason
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.name}: {self.detail}"


class AudioReader:
    """Codec delay and padding are left out. After `blocks`, `damage` says what was wrong."""

    def __init__(
        self,
        path: Path,
        name: str | None = None,
        *,
        keeps_clock: bool = False,
        track: int | None = None,
    ) -> None:
        """With `keeps_clock`, silence stands in for what is missing, and `gaps` says where."""
        self._keeps_clock = keeps_clock
        self.track = track
        self.tracks = list[av.AudioStream]()
        self._later_parts = list["io.BufferedReader[FilePart]"]()
        self.name = name or str(path)
        self.damage: str | None = None
        self.remixed: str | None = None  # if its channels change midway
        self.samples = 0
        with ExitStack() as resources:
            self._open(path, resources)
            self._resources = resources.pop_all()
        # Read now, so that they outlast the file.
        self.chapters = self.container.chapters()
        self.language = self.stream.language
        on_stream = self.stream.metadata if self.info.container == "ogg" else {}
        self._raw_tags = {k.lower(): v for k, v in (on_stream | self.container.metadata).items()}
        begins = float((self.stream.start_time or 0) * (self.stream.time_base or 0))
        start = start_of(self.container)
        late = begins - start if keeps_clock and begins - start >= LEAST_SECONDS else 0
        self.has_picture = any(map(is_picture, self.container.streams))
        spans = cache(partial(_picture_spans, path))
        self._filler = GapFiller(late, start if self.has_picture else None, spans)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def metadata(self) -> dict[str, str]:
        """The text tags under FFmpeg's names."""
        return text_tags(self._raw_tags)

    @property
    def guessed_tags(self) -> list[str]:
        """The names of those that are not UTF-8."""
        return guessed_tags(self._raw_tags)

    @property
    def gaps(self) -> str | None:
        return self._filler.note

    @property
    def clock(self) -> SourceClock:
        """Complete after `blocks`."""
        return self._filler.clock

    def blocks(self) -> Iterator[Audio]:
        info = self.info
        limit = None
        if info.container == "mov" and info.seconds and info.codec == "aac":
            # FFmpeg leaves AAC's padding on.
            limit = round((self._filler.late + info.seconds) * info.sample_rate)
        for block in self._conformed():
            block = block if limit is None else block[:, : limit - self.samples]
            if not np.isfinite(block).all():
                raise UndecodableError(self.name, "non-finite", "it holds NaN or infinite samples")
            self.samples += block.shape[1]
            yield block
        if not self.samples:
            reason = "undecodable" if self.damage else "empty"
            raise UndecodableError(self.name, reason, "it holds no audio that can be decoded")
        seconds = self.samples / info.sample_rate
        exact = info.container in EXACT_LENGTH or self._header.counts_frames
        if self._header.cut_off or (exact and seconds < (info.seconds or 0) - SHORTFALL_SECONDS):
            self.damage = f"cut off after {seconds:.2f} s"

    def _open(self, path: Path, resources: ExitStack) -> None:
        try:
            descriptor = resources.enter_context(path.open("rb", buffering=0)).fileno()
            # By its descriptor, so that FFmpeg sees no name and must go by the content.
            file: BinaryIO = io.BufferedReader(io.FileIO(descriptor, closefd=False))
            self._header = inspect_header(file)
            parts = mp3_parts(file) if self._keeps_clock else []
            if parts:
                file, *self._later_parts = [io.BufferedReader(FilePart(file, p)) for p in parts]
        except OSError as error:
            detail = f"cannot read it: {error.strerror}"
            raise UndecodableError(self.name, "unreadable", detail) from None
        if not (size := os.fstat(descriptor).st_size):
            raise UndecodableError(self.name, "empty", "the file is empty")
        options = {"format_whitelist": CONTAINERS, "protocol_whitelist": "none"}
        options |= {"ignore_length": "1"} if self._header.understated else {}
        headerless = "g722" if self.name.lower().endswith(".g722") else None
        try:
            container = open_input(file, headerless, options)
        except (av.FFmpegError, OSError):
            if self._open_by_libsndfile(file, size, resources):
                return
            detail = "not audio in a format that can be read"
            raise UndecodableError(self.name, "undecodable", detail) from None
        self.container = resources.enter_context(container)
        streams = [s for s in container.streams.audio if s.codec_context and s.rate and s.channels]
        if not streams:
            raise UndecodableError(self.name, "undecodable", NO_AUDIO_STREAM)
        self.tracks = streams
        streams = [stream for stream in streams if self.track in (None, stream.index)]
        self.stream = max(streams, key=lambda s: bool(s.disposition & s.disposition.default))
        if self._keeps_clock and container.format.name == "flac":
            # Or a frame that is half overwritten would play as noise. Threads would delay frames.
            self.stream.codec_context.options = {"err_detect": "crccheck+explode", "threads": "1"}
        self.info = describe(container, self.stream)
        if self._header.is_big_endian:
            stated = self.info
            if not self._open_by_libsndfile(file, size, resources):
                raise UndecodableError(self.name, "undecodable", "its WAV header is damaged")
            self.info = stated

    def _open_by_libsndfile(self, file: BinaryIO, size: int, resources: ExitStack) -> bool:
        """FFmpeg refuses Ogg whose headers come twice, and misreads big-endian WAV."""
        file.seek(0)
        if file.read(4) not in (b"OggS", b"RIFX"):
            return False
        file.seek(0)
        copy = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        try:
            with soundfile.SoundFile(file) as source:
                codec = source.subtype.lower()
                with soundfile.SoundFile(
                    copy, "w", source.samplerate, source.channels, "FLOAT", format="W64"
                ) as plain:
                    while len(block := source.read(BLOCK, "float32")):
                        plain.write(block)
        except soundfile.SoundFileError:
            return False
        copy.seek(0)
        self.container = resources.enter_context(open_input(copy, "w64"))
        self.stream = self.container.streams.audio[0]
        info = describe(self.container, self.stream)
        bit_rate = round(8 * size / (info.seconds or 1))
        self.info = replace(info, container="ogg", codec=codec, bits=None, bit_rate=bit_rate)
        return True

    def _conformed(self) -> Iterator[Audio]:
        """Joined files can change their rate or channels midway; all follow the stated ones."""
        shape = attrgetter("sample_rate", "layout.name", "layout.nb_channels", "format.name")
        stamped = self._frames()
        every = self._filler(stamped) if self._keeps_clock else (frame for frame, _ in stamped)
        for (sample_rate, layout, channels, _), frames in itertools.groupby(every, shape):
            if channels != self.info.channels:
                self.remixed = f"{layout} was mixed to {self.info.layout}"
            blocks = as_blocks(frames, self.info.layout, self.info.channels)
            yield from resample_blocks(blocks, sample_rate, self.info.sample_rate)

    def _frames(self) -> Iterator[Stamped]:
        yield from self._decoded(self.stream)
        for part in self._later_parts:
            try:
                with open_input(part, "mp3") as container:
                    yield from ((f, None) for f, _ in self._decoded(container.streams.audio[0]))
            except av.FFmpegError:
                self.damage = "one of its joined parts cannot be read"

    def _decoded(self, stream: av.AudioStream) -> Iterator[Stamped]:
        skipped = 0
        flac = FlacClock(stream) if self.info.container == "flac" else None
        is_trusted = True  # the first frame's time is where all count from
        assert isinstance(stream.container, av.container.InputContainer)
        try:
            for packet in stream.container.demux(stream):
                try:
                    for frame in stream.decode(packet):
                        time = flac.time(packet, frame) if flac else frame.time
                        yield frame, time if is_trusted or self.damage else None
                        is_trusted = self.info.container in STAMPED
                except av.FFmpegError:
                    skipped += 1
                    self.damage = f"{skipped} damaged packet(s) left out"
        except av.FFmpegError as error:
            self.damage = f"cut off where it is damaged ({error.strerror})"


def _picture_spans(path: Path) -> list[Span]:
    try:
        with AudioReader(path) as reader:
            return picture_spans(reader.container)
    except (av.FFmpegError, UndecodableError):
        return []
