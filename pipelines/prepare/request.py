"""What a prepare job is asked to do."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from pipelines.data.segmenter import Segmenter
from pipelines.prepare.source.layouts import Layout
from pipelines.storage import StoragePath
from pipelines.work.batches import Limits

SHARD_MEGABYTES = 256


@dataclass(frozen=True)
class Request:
    layout: Layout
    source: StoragePath
    destination: StoragePath
    _: KW_ONLY
    sample_rate: int = 22050
    segment_seconds: float = 30
    keeps_channels: bool = False
    where: tuple[str, ...] = ()
    shard_megabytes: float | None = None  # None keeps the corpus's own
    max_reject_share: float = 0.1
    append: bool = False
    overwrite: bool = False
    prune: bool = False
    verify: bool = False
    source_is_only_here: bool = False
    limits: Limits = field(default_factory=Limits)
    command: str = "tsmnet prepare"  # what to tell a user who finds the corpus unfinished

    @property
    def audio_settings(self) -> dict[str, Any]:
        """What shapes the audio. Any other option can change without decoding again."""
        shape = {"sample_rate": self.sample_rate, "segment_seconds": self.segment_seconds}
        return {"corpus": self.layout.corpus, **shape} | (
            {"channels": "keep"} if self.keeps_channels else {}
        )

    @property
    def settings(self) -> dict[str, Any]:
        """What all of a corpus has in common."""
        where = {"where": [*self.where]} if self.where else {}
        return {**self.audio_settings, "group_by": self.layout.group_by, **where}

    @property
    def segmenter(self) -> Segmenter:
        return Segmenter(self.sample_rate, self.segment_seconds, self.keeps_channels)

    @property
    def keeps_missing(self) -> bool:
        """Whether recordings stay in the corpus although SOURCE no longer has them."""
        return self.append and not self.prune
