"""What an output is to be, and what came of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from tsmnet.audio.metadata.change import Change
from tsmnet.audio.read.clock import SourceClock
from tsmnet.audio.write.formats import format_named_by
from tsmnet.dsp.timing.time_map import LinearMap
from tsmnet.stretch.files.naming import WriteOptions
from tsmnet.stretch.spec import StretchSpec

# The subjects of notes that ledgers are searched for, so their spelling is a format.
DAMAGED, HAS_GAPS = "the source is damaged", "the source has gaps"
LIMITED = "peaks were limited so that they do not clip"
SILENT = "the output is silent"


@dataclass(frozen=True)
class OutputSpec:
    spec: StretchSpec
    options: WriteOptions = field(default_factory=WriteOptions)
    name: str = ""  # that it will have; a pipe has none
    time_map: LinearMap | None = None  # in seconds, if another track has settled it
    muxer: str | None = None  # of the container that this is to be a track of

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

    def retime(self, seconds: float) -> float:
        """Of a time as the source's file stamps it."""
        return self.to_output(self.clock.played(seconds))

    def to_output(self, seconds: float) -> float:
        """Of a time in the source's decoded sound."""
        return float(self.time_map.to_output(seconds))
