"""Moves an alias, unless an evaluation shows that the new version is worse."""

from pipelines import registry
from pipelines.evaluate.results import Results
from pipelines.storage import Place
from tsmnet.errors import TsmnetError
from tsmnet.models.folder import files_digest
from tsmnet.quality.measures import MEASURES

FEWEST_CLIPS = 5  # with fewer, even a large loss can hide inside the interval


def promote(version: registry.Version, alias: str, report: Place | None, force: bool) -> str:
    """Returns the grounds, which are also recorded. A gated alias stays gated."""
    registry.check_alias(alias)
    holders = [known for known in registry.versions(version.name) if alias in known.aliases]
    if report:
        objections = _objections(Results.read(report), version, holders)
        grounds = f"passed the evaluation at {report}"
        if not holders:
            grounds += f", with no earlier @{alias} to compare it with"
    else:
        is_gated = registry.is_gated(version.name, alias)
        objections = [f"@{alias} requires --evaluation REPORT"] if is_gated else []
        grounds = "without an evaluation"
    if objections and not force:
        raise TsmnetError(
            f"not promoting {version.uri}: {'; '.join(objections)}. --force overrides"
        )
    grounds = f"forced, although {'; '.join(objections)}" if objections else grounds
    registry.set_alias(version, alias, grounds, gated=report is not None)
    return grounds


def _objections(
    results: Results, version: registry.Version, holders: list[registry.Version]
) -> list[str]:
    """Models are matched by content, so it does not matter what the report called them."""
    by_digest, names = {digest: name for name, digest in results.facts["models"].items()}, []
    for compared in (version, *holders):
        if (name := by_digest.get(files_digest(registry.download(compared)))) is None:
            return [f"the report does not include {compared.uri}"]
        names.append(name)
    return losses(results, *names) if holders else []


def losses(results: Results, candidate: str, current: str) -> list[str]:
    """Each measure on which the candidate is worse, beyond both chance and the tolerance."""
    ours, theirs = (results.values(model, "spectral_db").keys() for model in (candidate, current))
    found = []
    if failed := theirs - ours:
        found.append(f"it failed on {len(failed)} trials that {current} passed")
    if len({clip for clip, _ in ours & theirs}) < FEWEST_CLIPS:
        found.append(f"the report compares them on fewer than {FEWEST_CLIPS} clips")
    for name, measure in MEASURES.items():
        gap = results.difference(candidate, current, name)
        if measure.tolerance is not None and gap.is_above_zero and gap.mean > measure.tolerance:
            found.append(
                f"{measure.title.lower()} is worse than {current}'s by {gap.text()} {measure.unit}"
            )
    return found
