"""What an output is to be, what it is called, and what came of it."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

from tsmnet.audio.metadata.change import Change
from tsmnet.audio.names import (
    OTHER_SUFFIXES,
    VIDEO_SUFFIXES,
    is_named_as_audio,
    suffix,
    without_suffix,
)
from tsmnet.audio.read.decode import AudioReader
from tsmnet.audio.read.timestamps import SourceClock
from tsmnet.audio.write.bit_rates import parse_bit_rate
from tsmnet.audio.write.formats import BY_SUFFIX, format_named_by, lossless_format
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.errors import TsmnetError, UsageError
from tsmnet.labels.motion import Motion
from tsmnet.rhythm.stated import Tempo
from tsmnet.stretch.options import Wording
from tsmnet.stretch.spec import StretchSpec
from tsmnet.text.cuts import Cut
from tsmnet.text.numbers import Retime

LOSSLESS_SUFFIXES = (".ape", ".au", ".caf", ".dsf", ".sph", ".tta", ".w64", ".wv")
UNTELLING_SUFFIXES = frozenset((*LOSSLESS_SUFFIXES, ".wma", ".3gp"))  # of what a file needs
NTSC = {"23.976": "24000/1001", "29.97": "30000/1001", "59.94": "60000/1001"}
VIDEO_MUXERS = {".mp4": "mp4", ".m4v": "mp4", ".mov": "mov", ".mkv": "matroska", ".webm": "webm"}
MUXERS = VIDEO_MUXERS | {".mka": "matroska"}
# The subjects of notes that ledgers are searched for, so their spelling is a format.
DAMAGED, HAS_GAPS = "the source is damaged", "the source has gaps"
LIMITED = "peaks were limited so that they do not clip"
SILENT = "the output is silent"


@dataclass(frozen=True)
class WriteOptions:
    """How to write, as a `StretchSpec` is how to stretch."""

    format: str | None = None  # None takes the one that the output's name, or else the source, has
    video: bool | None = None  # None keeps the picture where the output can hold it
    sidecars: bool = False  # subtitles, lyrics, cue sheets and covers go along
    overwrite: bool = False  # replaces more than an unedited output of the same source
    bit_rate: int | None = None  # of a lossy output; None keeps the source's bandwidth
    fps: str | None = None  # a fraction; the picture is encoded again, at this constant rate
    gapless: bool | None = None  # a folder's tracks are one sound; None joins those that run on
    stems: bool = False  # a folder's files, or a file's tracks, are the stems of one piece

    def with_rates(
        self, bit_rate: float | str | None, fps: float | str | None, wording: Wording
    ) -> "WriteOptions":
        """As numbers, or as they are typed."""
        if fps is not None and (self.video is False or self.format):
            other = wording.option("format") if self.format else wording.switched_off("video")
            raise UsageError(f"{wording.option('fps')} is for a picture, which {other} leaves out")
        bits = None if bit_rate is None else parse_bit_rate(bit_rate, wording.option("bitrate"))
        return replace(self, bit_rate=bits, fps=None if fps is None else _frame_rate(fps, wording))

    def muxer_for(self, output: str) -> str | None:
        """If the name asks for a container of several tracks."""
        return None if self.format else MUXERS.get(suffix(output))

    def keeps_picture(self, output: str) -> bool:
        is_for_video = suffix(output) in VIDEO_MUXERS or not is_named_as_audio(output)
        return is_for_video and self.video is not False and not self.format

    def output_name(self, source: str, opened: Callable[[], BinaryIO]) -> str:
        """The source's name, with another suffix only if the format has to change."""
        if self.format:
            is_kept, ending = format_named_by(source) == self.format, self.format
        else:
            is_kept = suffix(source) in BY_SUFFIX | MUXERS or not is_named_as_audio(source)
            ending = "" if is_kept else self._fitting_suffix(source, opened)
        stem = without_suffix(source) if is_named_as_audio(source) else source
        return source if is_kept else f"{stem}.{ending}"

    def _fitting_suffix(self, source: str, opened: Callable[[], BinaryIO]) -> str:
        """Of a format that loses nothing of a source whose own cannot be written."""
        is_lossless, has_picture = suffix(source) in LOSSLESS_SUFFIXES, False
        if suffix(source) in UNTELLING_SUFFIXES:
            with suppress(TsmnetError), AudioReader(opened, source) as reader:  # it fails later
                has_picture = reader.has_picture
                if not has_picture and (is_lossless or reader.info.bits):
                    return lossless_format(reader.info)
        if has_picture or suffix(source) in VIDEO_SUFFIXES - UNTELLING_SUFFIXES:
            return "mka" if self.video is False else "mkv"
        return "flac" if is_lossless else "m4a"

    def writable_suffix(self, output: str, wording: Wording) -> str:
        """Empty if the name has none that means a format, and the source's format is to be kept."""
        ending, known = suffix(output), BY_SUFFIX | MUXERS
        if (self.video or self.fps) and not self.keeps_picture(output):
            flag = wording.option("video" if self.video else "fps")
            raise UsageError(
                f"{output or 'the output'}: {flag} writes {' '.join(VIDEO_MUXERS)}, and takes no"
                " format"
            )
        if self.format or ending in known:
            return ending
        if is_named_as_audio(output) or ending in OTHER_SUFFIXES:
            raise UsageError(f"{output}: cannot write {ending}; use one of {' '.join(known)}")
        return ""


def _frame_rate(given: float | str, wording: Wording) -> str:
    text = str(given).strip().replace(",", ".")
    with suppress(ValueError, ZeroDivisionError):
        if (
            len(text) < 30
            and "e" not in text.lower()
            and 1 <= (rate := Fraction(NTSC.get(text, text))) <= 240
        ):
            return str(rate.limit_denominator(1001))
    flag = wording.option("fps")
    raise UsageError(f"{flag} {given}: write a frame rate from 1 to 240, such as 30 or 29.97")


def speed_label(spec: StretchSpec) -> str:
    """Tells apart the outputs of a job with several speeds."""
    return f"{spec.speed:g}-{spec.ramp.end:g}x" if spec.ramp else f"{spec.speed:g}x"


@dataclass(frozen=True)
class OutputSpec:
    spec: StretchSpec
    options: WriteOptions = field(default_factory=WriteOptions)
    name: str = ""  # that it will have; a pipe has none
    time_map: LinearMap | None = None  # in seconds, if another track has settled it
    muxer: str | None = None  # of the container that this is to be a track of
    tempo: Tempo | None = None  # the source's, once it has settled the spec

    @property
    def format(self) -> str | None:
        """None keeps the source's."""
        return self.options.format or format_named_by(self.name)


@dataclass(frozen=True)
class Note:
    """Something that the user should be told."""

    subject: str  # the same for every file that it applies to
    detail: str = ""  # this file's own figure
    is_warning: bool = False  # worth naming each file for

    @classmethod
    def parse(cls, text: str) -> "Note":
        """Its detail follows a colon."""
        subject, colon, detail = text.partition(": ")
        return cls(subject, colon + detail)

    def __str__(self) -> str:
        return self.subject + self.detail


NO_PICTURE = Note("the format holds no picture; MP4, MOV, MKV and WebM do")


def dropping_notes(names: Sequence[str]) -> list[Note]:
    listed = ", ".join([*dict.fromkeys(names)][:20])
    return [Note("dropped what would be untrue or has no place", f": {listed}")] if names else []


@dataclass
class Stretched:
    """A finished output, in the scratch folder."""

    file: Path
    time_map: LinearMap  # that was followed, in seconds
    source_seconds: float = 0.0
    seconds: float = 0.0
    sample_rate: int = 0
    notes: list[Note] = field(default_factory=list)
    clock: SourceClock = field(default_factory=SourceClock)
    change: Change | None = None  # once it is known
    cut: Cut | None = None  # of a passage, likewise
    tempo: Tempo | None = None  # the source's, if it had to be found

    @property
    def motion(self) -> Motion:
        assert self.change
        return Motion(self.time_map, self.source_seconds, self.change.source_rate, self.sample_rate)

    @property
    def retime(self) -> Retime:
        """Of a time as the source's file stamps it."""
        if self.cut:
            return replace(self.cut, played=self.clock.played)
        return lambda seconds: self.to_output(self.clock.played(seconds))

    def to_output(self, seconds: float) -> float:
        """Of a time in the sound that was stretched."""
        return float(self.time_map.to_output(seconds))
