"""Moves an alias, unless an evaluation shows that the new version is worse."""

from dataclasses import dataclass, field, replace

from pipelines.console import count
from pipelines.evaluate.results import FEWEST_CLIPS, Results
from pipelines.storage import StoragePath
from pipelines.tracking import registry
from pipelines.tracking.model_source import PinnedModel
from tsmnet.errors import TsmnetError
from tsmnet.models.folder import files_digest
from tsmnet.quality.measures import MEASURES

# At speed 1 no model runs at all, and close to it they have next to nothing to do.
LEAST_CHANGE_OF_SPEED = 0.02
GATED = [name for name, measure in MEASURES.items() if measure.tolerance is not None]


@dataclass(frozen=True)
class Verdict:
    objections: list[str]
    speeds: list[float] = field(default_factory=list)  # that were judged
    clips: list[str] = field(default_factory=list)
    unmeasured: list[str] = field(default_factory=list)  # such as stereo, on mono clips
    left_out: int = 0  # clips that a model trained on

    def evidence(self) -> str:
        if not self.clips:
            return ""
        speeds = ", ".join(f"{speed:g}" for speed in self.speeds)
        lacking = (
            f", too few of which show {' or '.join(self.unmeasured)}" if self.unmeasured else ""
        )
        seen = f", leaving out {self.left_out} that were trained on" * bool(self.left_out)
        return f"; judged on {count(len(self.clips), 'clip')} at speed {speeds}{lacking}{seen}"


def promote(
    version: registry.Version,
    alias: str,
    report: StoragePath | None,
    *,
    force: bool,
    baseline: PinnedModel | None = None,
) -> str:
    """Returns the grounds, which are also recorded. A gated alias stays gated."""
    registry.check_alias(alias)
    holders = [known for known in registry.versions(version.name) if alias in known.aliases]
    if report:
        results = Results.read(report)
        rivals = {held.uri: files_digest(registry.download(held)) for held in holders}
        rivals |= {baseline.version: baseline.digest} if baseline else {}
        digest = files_digest(registry.download(version))
        verdict = _judge(results, {version.uri: digest}, rivals)
        grounds = f"passed the evaluation at {report}"
        if not rivals:
            grounds = f"evaluated at {report}, with no earlier @{alias} to compare it with"
            verdict = replace(verdict, objections=verdict.objections or _losses(results, digest))
    else:
        is_gated = registry.is_gated(version.name, alias)
        verdict = Verdict([f"@{alias} requires --evaluation REPORT"] if is_gated else [])
        grounds = "without an evaluation"
    if objections := "; ".join(verdict.objections):
        if not force:
            raise TsmnetError(f"not promoting {version.uri}: {objections}. --force overrides")
        grounds = f"forced, although {objections}"
    grounds += verdict.evidence()
    grounds += "".join(f"; in place of {held.uri}" for held in holders if held.uri != version.uri)
    judged = {"speeds": verdict.speeds, "clips": verdict.clips} if report else None
    evaluation = (
        {"report": report.url, "mlflow_run": results.facts.get("mlflow_run")} if report else None
    )
    registry.set_alias(version, alias, grounds, judged, evaluation)
    return grounds


def _judge(results: Results, candidate: dict[str, str], rivals: dict[str, str]) -> Verdict:
    """Models are matched by their digests, so it does not matter what the report called them."""
    by_digest = {digest: name for name, digest in results.facts["models"].items()}
    names = []
    for called, digest in (*candidate.items(), *rivals.items()):
        if digest not in by_digest:
            return Verdict([f"the report does not include {called}"])
        names.append(by_digest[digest])
    stretched = replace(results, rows=[row for row in results.rows if _is_stretch(row["speed"])])
    if not stretched.rows:
        speeds = ", ".join(f"{speed:g}" for speed in results.facts["speeds"])
        return Verdict(
            [
                f"the report was made at speed {speeds}, where every model leaves the audio as it"
                " is, or nearly; evaluate at the speeds that it will be used for"
            ]
        )
    unseen = stretched.unseen_by(*names)
    left_out = len({row["clip"] for row in stretched.rows} - {row["clip"] for row in unseen.rows})
    if not unseen.rows:
        return Verdict(["every clip of the report was trained on; evaluate on other audio"])
    found = [compare(unseen, names[0], rival) for rival in dict.fromkeys(names[1:])]
    first, *_ = found = found or [_alone(unseen, names[0])]
    objections = [*dict.fromkeys(text for verdict in found for text in verdict.objections)]
    if objections and left_out:
        objections.append(f"{count(left_out, 'clip')} that were trained on did not count")
    return replace(first, objections=objections, left_out=left_out)


def _losses(results: Results, digest: str) -> list[str]:
    """An alias's first version is held against the report's first other model."""
    others = [(name, one) for name, one in results.facts["models"].items() if one != digest]
    objections = _judge(results, {"it": digest}, dict(others[:1])).objections
    return [text for text in objections if " is worse than " in text or "it failed on" in text]


def _is_stretch(speed: float) -> bool:
    return round(abs(speed - 1), 6) >= LEAST_CHANGE_OF_SPEED


def _alone(results: Results, candidate: str) -> Verdict:
    trials = set(results.values(candidate, "spectral_db"))
    return _verdict([] if trials else ["it failed on every trial"], trials, [])


def compare(results: Results, candidate: str, current: str) -> Verdict:
    """Objects to each measure on which the candidate is worse, beyond chance and the tolerance."""
    ours, theirs = (results.values(model, "spectral_db").keys() for model in (candidate, current))
    objections = []
    trials = ours & theirs
    if failed := theirs - ours:
        objections.append(f"it failed on {len(failed)} trials that {current} passed")
    if candidate != current:  # trials on which they agree in every measure would dilute the rest
        trials &= _differing_trials(results, candidate, current)
    if len({clip for clip, _ in trials}) < FEWEST_CLIPS:
        objections.append(f"the report tells them apart on fewer than {FEWEST_CLIPS} clips")
    telling = replace(results, rows=[r for r in results.rows if (r["clip"], r["speed"]) in trials])
    unmeasured = []
    for name in GATED:
        measure = MEASURES[name]
        gap = telling.difference(candidate, current, name)
        if gap.count < FEWEST_CLIPS:
            unmeasured.append(measure.title.lower())
        if gap.is_above_zero and gap.mean > (measure.tolerance or 0):
            objections.append(
                f"{measure.title.lower()} is worse than {current}'s by {gap.text()} {measure.unit}"
            )
    return _verdict(objections, trials, unmeasured)


def _differing_trials(results: Results, one: str, other: str) -> set[tuple[str, float]]:
    return {
        trial
        for name in GATED
        for trial, _ in results.values(one, name).items() ^ results.values(other, name).items()
    }


def _verdict(
    objections: list[str], trials: set[tuple[str, float]], unmeasured: list[str]
) -> Verdict:
    speeds = sorted({speed for _, speed in trials})
    clips = sorted({clip for clip, _ in trials})
    return Verdict(objections, speeds, clips, unmeasured)
