"""Reads audio of any format, chosen by content, in blocks."""

import io
import itertools
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache, partial
from operator import attrgetter
from pathlib import Path
from typing import Any, BinaryIO, Self

import av
import soundfile

from tsmnet.arrays import MAX_CHANNELS, MIN_SAMPLE_RATE, Audio, unusable_samples
from tsmnet.audio.names import AUDIO_SUFFIXES, VIDEO_SUFFIXES, suffix
from tsmnet.audio.read import seeking
from tsmnet.audio.read.ffmpeg import BLOCK, as_blocks, open_input, text_tags, track_name
from tsmnet.audio.read.headers import inspect_header
from tsmnet.audio.read.info import describe, stated_trim
from tsmnet.audio.read.mp3_frames import FilePart, Mp3Layout, Part, mp3_layout
from tsmnet.audio.read.timestamps import (
    LEAST_SECONDS,
    ByteClock,
    FlacClock,
    GapFiller,
    SourceClock,
    Span,
    Stamped,
    is_picture,
    picture_spans,
    start_of,
)
from tsmnet.audio.resample import resample_blocks
from tsmnet.errors import AudioError

NO_AUDIO_STREAM = "it has no audio stream that can be decoded"
# No playlists or scripts: those would make the decoder open other files, or the network.
CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,dsf,dts,eac3,flac,flv,g722,matroska,mov,mp3,mpc,mpc8,"
    "mpeg,mpegts,nistsphere,ogg,tak,tta,voc,w64,wav,wv"
)
EXACT_LENGTH = {"flac", "mov"}  # containers whose stated duration can be trusted
# In any other, FFmpeg works the times out from the samples, so only damage can leave a gap.
STAMPED = {"asf", "avi", "flac", "flv", "matroska", "mov", "mpeg", "mpegts", "ogg"}
BARE_FRAMES = {"aac", "ac3", "eac3", "dts", "mp2"}  # codecs, in files of their own
MOST_RATE = 1_536_000  # as DSD256 is decoded
SHORTFALL_SECONDS = 0.1  # more than any codec's delay and padding


class UndecodableError(AudioError):
    """`reason` is one of empty, undecodable, unreadable, non-finite and too large."""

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
        path: Path | Callable[[], BinaryIO],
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
        self._stamped: Iterator[Stamped] | None = None  # if some have been looked at
        self._mp3 = Mp3Layout([], [])
        self._described: tuple[Any, Any] | None = None  # FFmpeg's, also if libsndfile decodes it
        self._opened = (lambda: path.open("rb")) if isinstance(path, Path) else path
        with ExitStack() as resources:
            self._open(resources)
            self._resources = resources.pop_all()
        # Read now, so that they outlast the file.
        container, stream = self._described or (self.container, self.stream)
        self.chapters = container.chapters()
        self.language = stream.language
        self.track_tags = dict(stream.metadata)
        is_ogg = self.info.container == "ogg"
        self.track_name = None if is_ogg else track_name(stream)
        self.other_tracks = [_label(s) for s in self.tracks if s is not stream]
        on_stream = self.track_tags if is_ogg else {}
        self._raw_tags = {k.lower(): v for k, v in (on_stream | container.metadata).items()}
        begins = float((self.stream.start_time or 0) * (self.stream.time_base or 0))
        start = start_of(self.container)
        late = begins - start if keeps_clock and begins - start >= LEAST_SECONDS else 0
        self.has_picture = any(map(is_picture, self.container.streams))
        spans = cache(partial(_picture_spans, self._opened))
        self._filler = GapFiller(late, start if self.has_picture else None, spans)
        for hole in self._mp3.holes:
            self._filler.tell_filled(*hole)
        self._trim = stated_trim(self.info, self.stream, self._header, self._raw_tags, late)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stamped = None
        self._resources.close()

    @property
    def metadata(self) -> dict[str, str]:
        """The text tags under FFmpeg's names."""
        return text_tags(self._raw_tags)

    @property
    def muxer(self) -> str | None:
        """FFmpeg's name for the writer of its container, if that can hold several tracks."""
        if self.info.container == "mov":
            return "mov" if self.info.is_quicktime else "mp4"
        if self.info.container == "matroska":
            return "webm" if self._header.is_webm else "matroska"
        return "ogg" if self.info.container == "ogg" else None

    @property
    def seconds(self) -> float:
        """That `blocks` are expected to last; 0 if the file does not say."""
        return self.info.seconds or 0

    @property
    def has_known_length(self) -> bool:
        """Whether `info.seconds` is more than a guess."""
        is_counted = self._has_exact_length or self.info.container == "wav"
        return is_counted and not self._header.cut_off

    @property
    def _has_exact_length(self) -> bool:
        if self.info.container == "aiff":  # writers count a compressed one in different units
            return bool(self.info.bits)
        return self.info.container in EXACT_LENGTH or self._header.counts_frames

    @property
    def gaps(self) -> str | None:
        return self._filler.note

    @property
    def clock(self) -> SourceClock:
        """Complete after `blocks`."""
        return self._filler.clock

    def seek(self, seconds: float) -> None:
        """Where it can, lets `blocks` begin a little before this time, at the sample `samples`."""
        target = min(seconds, self.info.seconds or 0) - seeking.LEAD_SECONDS
        with self._opened() as file:
            if target <= 0 or self._mp3.parts or not seeking.can_seek(self.info, file):
                return
        with AudioReader(self._opened, self.name, track=self.track) as fresh:
            origin = fresh._peek()
        if origin is None:
            return
        origin -= self._filler.late
        with suppress(av.FFmpegError):  # as in a file that is cut off; `_peek` tells where it is
            self.container.seek(round((origin + target) * av.time_base))
        time = self._peek()
        if time is None or time - origin > seconds:
            detail = f"cannot find {seconds:g} s in it; it is cut off, or its index is damaged"
            raise UndecodableError(self.name, "undecodable", detail)
        skipped = round((time - origin) * self.info.sample_rate)
        self._filler.skip(skipped / self.info.sample_rate)
        self._trim = self._trim._replace(delay=self._trim.delay - skipped)
        self.samples = max(0, -self._trim.delay)

    def _peek(self) -> float | None:
        """The time of the next frame."""
        first = [*itertools.islice(frames := self._frames(), seeking.FRAMES)]
        self._stamped = itertools.chain(first, frames)
        return seeking.first_time([frame for frame, _ in first])

    def blocks(self, size: int = BLOCK) -> Iterator[Audio]:
        """Of about this many samples each."""
        info = self.info
        for block in self._trim(self._conformed(size)):
            if fault := unusable_samples(block, info.sample_rate, self.samples):
                raise UndecodableError(self.name, "non-finite", f"it holds {fault}")
            self.samples += block.shape[1]
            yield block
        if not self.samples:
            reason = "undecodable" if self.damage else "empty"
            raise UndecodableError(self.name, reason, "it holds no audio that can be decoded")
        seconds = self.samples / info.sample_rate
        exact = self._has_exact_length
        if self._header.cut_off or (exact and seconds < (info.seconds or 0) - SHORTFALL_SECONDS):
            self.damage = f"cut off after {seconds:.2f} s"

    def _open(self, resources: ExitStack) -> None:
        try:
            file = resources.enter_context(self._opened())
            size = file.seek(0, io.SEEK_END)
            self._header = inspect_header(file)
            if self._keeps_clock:
                self._mp3 = mp3_layout(file)
            if at := self._header.understated:
                # Or FFmpeg would search all that follows the stated end for chunks.
                unknown: Part = [range(at), b"\xff" * 4, range(at + 4, size)]
                file = io.BufferedReader(FilePart(file, unknown))
            if parts := self._mp3.parts:
                file, *self._later_parts = [io.BufferedReader(FilePart(file, p)) for p in parts]
        except OSError as error:
            detail = f"cannot read it: {error.strerror}"
            raise UndecodableError(self.name, "unreadable", detail) from None
        if not size:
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
        if (
            not streams
            and self._header.needs_libsndfile
            and self._open_by_libsndfile(file, size, resources)
        ):
            return
        if not streams:
            raise UndecodableError(self.name, "undecodable", NO_AUDIO_STREAM)
        for stream in streams:
            self._check_shape(stream)
        self.tracks = streams
        streams = [stream for stream in streams if self.track in (None, stream.index)]
        self.stream = max(streams, key=lambda s: bool(s.disposition & s.disposition.default))
        if self._keeps_clock and container.format.name in ("flac", "ac3", "eac3"):
            # Or a frame that is half overwritten would play as noise. Threads would delay frames.
            self.stream.codec_context.options = {"err_detect": "crccheck+explode", "threads": "1"}
        self.info = describe(container, self.stream)
        self._described = container, self.stream
        if self._header.needs_libsndfile:
            stated = self.info
            if self._open_by_libsndfile(file, size, resources):
                self.info = stated
            elif stated.container != "ogg":
                raise UndecodableError(self.name, "undecodable", "its header is damaged")

    def _check_shape(self, stream: av.AudioStream) -> None:
        """The work for a second of sound grows with both, however few bytes it has."""
        if stream.channels > MAX_CHANNELS:
            detail = f"it has {stream.channels} channels, and {MAX_CHANNELS} are the most"
            raise UndecodableError(self.name, "too large", detail)
        if not MIN_SAMPLE_RATE <= stream.rate <= MOST_RATE:
            limits = f"{MIN_SAMPLE_RATE:,} to {MOST_RATE:,} Hz"
            detail = f"its sample rate is {stream.rate:,} Hz, and must be from {limits}"
            raise UndecodableError(self.name, "too large", detail)

    def _open_by_libsndfile(self, file: BinaryIO, size: int, resources: ExitStack) -> bool:
        """FFmpeg refuses Ogg whose headers come twice, and misreads a few other files."""
        file.seek(0)
        is_ogg = file.read(4) == b"OggS"
        if not (is_ogg or self._header.needs_libsndfile):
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
        self._check_shape(self.stream)
        info = describe(self.container, self.stream)
        bit_rate = round(8 * size / (info.seconds or 1))
        kind = "ogg" if is_ogg else "wav"
        self.info = replace(
            info, container=kind, codec=codec, bits=None, bit_rate=bit_rate, is_float=False
        )
        return True

    def _conformed(self, size: int) -> Iterator[Audio]:
        """Joined files can change their rate or channels midway; all follow the stated ones."""
        shape = attrgetter("sample_rate", "layout.name", "layout.nb_channels", "format.name")
        stamped = self._stamped or self._frames()
        every = self._filler(stamped) if self._keeps_clock else (frame for frame, _ in stamped)
        for (sample_rate, layout, channels, _), frames in itertools.groupby(every, shape):
            if channels != self.info.channels:
                self.remixed = f"{layout} was mixed to {self.info.layout}"
            blocks = as_blocks(frames, self.info.layout, self.info.channels, size)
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
        clock: FlacClock | ByteClock | None = None
        is_bare = self.info.codec in BARE_FRAMES and self.info.container not in {*STAMPED, "wav"}
        if self.info.container == "flac":
            clock = FlacClock(stream)
        elif self._keeps_clock and is_bare:
            clock = ByteClock(stream, self._resources.enter_context(self._opened()))
        is_trusted = True  # the first frame's time is where all count from
        assert isinstance(stream.container, av.container.InputContainer)
        try:
            for packet in stream.container.demux(stream):
                try:
                    for frame in stream.decode(packet):
                        time = clock.time(packet, frame) if clock else frame.time
                        yield frame, time if is_trusted or self.damage else None
                        is_trusted = bool(clock) or self.info.container in STAMPED
                except av.FFmpegError:
                    if self.info.codec.startswith("gsm") and packet.size == 1:
                        continue  # libsndfile counts the byte that pads its chunk
                    if isinstance(clock, ByteClock):
                        clock.is_damaged = True
                    skipped += 1
                    self.damage = f"{skipped} damaged packet(s) left out"
        except av.FFmpegError as error:
            self.damage = f"cut off where it is damaged ({error.strerror})"


def is_not_audio(name: str, error: Exception) -> bool:
    """Of a file that was only tried: neither its name nor its content says that it is."""
    if suffix(name) in AUDIO_SUFFIXES or not isinstance(error, UndecodableError):
        return False
    if suffix(name) in VIDEO_SUFFIXES:
        return error.detail == NO_AUDIO_STREAM
    return error.reason in ("empty", "undecodable")


def _label(stream: av.AudioStream) -> str:
    language = None if stream.language == "und" else stream.language
    names = ", ".join(filter(None, [track_name(stream), language]))
    return f"track {stream.index} ({names})" if names else f"track {stream.index}"


def _picture_spans(path: Callable[[], BinaryIO]) -> list[Span]:
    try:
        with AudioReader(path) as reader:
            return picture_spans(reader.container)
    except (av.FFmpegError, UndecodableError):
        return []
