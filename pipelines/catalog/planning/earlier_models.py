"""The names `hybrid` and `live` move on to new models. That must not redo a catalog unasked."""

import pyarrow.compute as pc

from pipelines.catalog.planning.plan import Status, catalog_ledger
from pipelines.console import note
from pipelines.storage import StoragePath
from tsmnet.models.loading import DEFAULT_MODEL

EARLIER_DEFAULTS = ("hybrid-1", "hybrid-2")
# What each name meant in the last release whose ledgers had no digest of the model.
MOVED_NAMES = {"hybrid": "hybrid-2", "live": "live-1"}


def model_to_go_on_with(destination: StoragePath, asked: str | None) -> str | None:
    """`asked`, unless it is None and an earlier default wrote the destination's latest output."""
    if asked is not None and asked not in MOVED_NAMES:
        return asked
    named, kept_as = _latest_model(destination)
    if asked is None and kept_as in EARLIER_DEFAULTS:
        note(
            f"note: going on with {kept_as}, an earlier default, which made {destination};"
            f" --model {DEFAULT_MODEL} redoes it with the new one"
        )
        return kept_as
    if asked is not None and asked == named != kept_as:
        note(
            f"note: {asked} is a new model, so the outputs in {destination} are out of date;"
            f" --model {kept_as} keeps them"
        )
    return asked


def _latest_model(destination: StoragePath) -> tuple[str | None, str | None]:
    """Its name in the ledger, and its name today."""
    columns = ["status", "output_seconds", "model_version", "model_digest", "source_digest"]
    rows = catalog_ledger(destination).load([*columns, "serial"])
    rows = rows.filter((pc.field("status") == Status.DONE.value) & (pc.field("output_seconds") > 0))
    if not len(rows):
        return None, None
    (row,) = rows.slice(pc.index(rows["serial"], pc.max(rows["serial"])).as_py(), 1).to_pylist()
    named = row["model_version"]
    if row["model_digest"] or named not in MOVED_NAMES:
        return named, named
    is_from_first_release = named == "hybrid" and not row["source_digest"]
    return named, "hybrid-1" if is_from_first_release else MOVED_NAMES[named]
