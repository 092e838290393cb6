"""What decides whether an output is up to date. Ledgers store it, so its spelling is a format."""

from functools import lru_cache

from pipelines.catalog.items import CatalogItem
from pipelines.work.ledger import fingerprint
from tsmnet.stretch.spec import StretchSpec


def output_fingerprint(item: CatalogItem, settings: str) -> str:
    name = item.source.rpartition("/")[2]
    settings += " video" if item.muxer else ""
    for audio in item.follows:
        settings += f" follows {audio.output} {audio.stamp}"
    return fingerprint(name, item.stamp, stored_spelling(item.spec), settings)


@lru_cache(maxsize=4096)
def stored_spelling(spec: StretchSpec) -> str:
    """A new option may add to this only when it is used, or every catalog would be redone."""
    anchors = "None"
    if found := spec.anchors:
        anchors = (
            f"Anchors(source={found.source!r}, output={found.output!r},"
            f" in_samples={found.in_samples!r})"
        )
    later = f", ramp=({spec.ramp.end!r}, {spec.ramp.seconds!r})" if spec.ramp else ""
    later += ", loop=True" if spec.loop else ""
    later += f", pace={spec.pace!r}" if spec.pace != "even" else ""
    later += ", formants=True" if spec.formants else ""
    return (
        f"Change(speed={spec.speed!r}, seconds={spec.seconds!r}, anchors={anchors},"
        f" semitones={spec.semitones!r}{later})"
    )
