"""What decides whether an output is up to date. Ledgers store it, so its text is a format.

A new option counts only when it is used, or every catalog would be redone.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache

from pipelines.catalog.items import CatalogItem
from pipelines.work.ledger import fingerprint
from tsmnet.stretch.files.outputs import WriteOptions
from tsmnet.stretch.spec import StretchSpec

FIRST_SPEC_FIELDS = ("speed", "seconds", "anchors", "semitones", "ramp")
FIRST_WRITE_OPTIONS = ("format", "video", "sidecars", "overwrite")
# The digests of the default models of earlier releases, latest first.
EARLIER_DEFAULTS = ("116a86218f668974", "24dc65a5138dc3ca", "ff6f08948535b99e")


@dataclass(frozen=True)
class JobSettings:
    """What all of a job's outputs have in common."""

    model_digest: str
    options: WriteOptions

    @cached_property
    def text(self) -> str:
        # Which tracks were joined is in their places, however that was decided.
        options = replace(self.options, gapless=self.options.gapless or None)
        later = _later_fields(options, FIRST_WRITE_OPTIONS)
        return f"{self.model_digest} {self.options.format}{later}"


def output_fingerprint(item: CatalogItem, settings: JobSettings) -> str:
    name = item.source.rpartition("/")[2]
    text = settings.text
    options = settings.options
    is_video = options.muxer_for(item.output) and options.keeps_picture(item.output)
    text += " video" if is_video else ""
    text += f" in album {item.place.digest}" if item.place else ""
    text += f" labels {item.labels.digest}" if item.labels else ""
    for audio in item.follows:
        text += f" follows {audio.output} {audio.stamp}"
    return fingerprint(name, item.stamp, stored_text(item.spec), text)


@lru_cache(maxsize=4096)
def stored_text(spec: StretchSpec) -> str:
    # Beside a speed, the tempo only goes into the tags.
    spec, anchors = spec if spec.source_tempo else replace(spec, bpm=None), "None"
    if found := spec.anchors:
        anchors = (
            f"Anchors(source={found.source!r}, output={found.output!r},"
            f" in_samples={found.in_samples!r})"
        )
    ramp = f", ramp=({spec.ramp.end!r}, {spec.ramp.seconds!r})" if spec.ramp else ""
    return (
        f"Change(speed={spec.speed!r}, seconds={spec.seconds!r}, anchors={anchors},"
        f" semitones={spec.semitones!r}{ramp}{_later_fields(spec, FIRST_SPEC_FIELDS)})"
    )


def _later_fields(values: StretchSpec | WriteOptions, first: tuple[str, ...]) -> str:
    """In the class's order: add a field last, with a plain value whose `repr` will not change."""
    return "".join(
        f", {field.name}={getattr(values, field.name)!r}"
        for field in fields(values)
        if field.name not in first and getattr(values, field.name) != field.default
    )
