"""From a registered version back to its run, code, corpora and evaluations."""

import json
import re
from typing import Any

from pipelines import provenance
from pipelines.tracking import registry, runs, tags


def lineage(version: registry.Version) -> dict[str, Any]:
    """What `tsmnet models show --json` prints. What an earlier release did not record is None."""
    run = None
    with runs.explained(f"look up {version.uri}"), runs.unless("RESOURCE_DOES_NOT_EXIST"):
        run = runs.client().get_run(version.run_id) if version.run_id else None
    found = version.tags.get
    digest = found(tags.CODE_DIGEST)
    kept = found(runs.CODE_ARCHIVE_TAG)
    return {
        **registry.version_facts(version),
        "digest": found(registry.DIGEST_TAG),
        "mlflow_run": version.run_id,
        "output": found(tags.OUTPUT),
        "command": found(tags.COMMAND),
        "user": found(tags.USER),
        "ray_submission_id": found(tags.SUBMISSION),
        "workers": json.loads(found(tags.WORKERS, "null")),
        "devices": found(tags.DEVICES),
        "start_from": found(tags.START_FROM),
        "code": {
            "version": found(tags.VERSION),
            "digest": digest,
            "is_this_one": digest and digest == provenance.code_digest(),
            "commit": found(provenance.GIT_COMMIT),
            "dirty": (dirty := found(provenance.GIT_DIRTY)) and dirty.lower() == "true",
            "archive": kept and f"runs:/{version.run_id}/{kept}",
            "libraries": json.loads(found(tags.LIBRARIES, "null")),
        },
        "earlier_starts": {
            key.removeprefix(tags.EARLIER): json.loads(value)
            for key, value in version.tags.items()
            if key.startswith(tags.EARLIER)
        },
        "corpora": _corpora(run) if run else [],
        "promotions": _promotions(version),
    }


def _corpora(run: Any) -> list[dict[str, Any]]:
    """Runs of earlier releases have them only as parameters."""
    params = run.data.params
    names = (m[1] for key in params if (m := re.fullmatch(r"corpus\.(.+)\.fingerprint", key)))
    found = {
        (name, params[f"corpus.{name}.fingerprint"]): params.get(f"corpus.{name}.location")
        for name in names
    }
    for dataset in (one.dataset for one in run.inputs.dataset_inputs):
        found[dataset.name, dataset.digest] = json.loads(dataset.source).get("uri")
    return [
        {
            "name": name,
            "fingerprint": fingerprint,
            "location": location,
            "where": params.get(f"corpus.{name}.where"),
        }
        for (name, fingerprint), location in sorted(found.items())
    ]


def _promotions(version: registry.Version) -> list[dict[str, Any]]:
    """Oldest first."""
    promotions = []
    for key in (m[1] for tag in version.tags if (m := re.fullmatch(r"promoted\.(.+)", tag))):
        alias, _, time = key.partition(".")
        evaluation = json.loads(version.tags.get(f"evaluation.{key}", "null"))
        grounds = version.tags[f"promoted.{key}"]
        promotions.append(
            {"alias": alias, "time": time, "grounds": grounds, "evaluation": evaluation}
        )
    return sorted(promotions, key=lambda one: one["time"])


def describe_lineage(facts: dict[str, Any]) -> list[str]:
    code = facts["code"]
    same = ", as installed here" if code["is_this_one"] else ""
    libraries = (f"{name} {number}" for name, number in (code["libraries"] or {}).items())
    lines = [
        ("MLflow", facts["mlflow_run"] and f"run {facts['mlflow_run']}"),
        ("output", facts["output"]),
        ("command", facts["command"]),
        ("user", facts["user"]),
        ("Ray job", facts["ray_submission_id"]),
        ("workers", facts["workers"] and f"{facts['workers']}, on {facts['devices']}"),
        ("began as", facts["start_from"]),
        ("code", code["digest"] and f"tsmnet {code['version']}, digest {code['digest']}{same}"),
        ("commit", code["commit"] and code["commit"] + ", with changes" * bool(code["dirty"])),
        ("source", code["archive"]),
        ("libraries", ", ".join(libraries)),
    ]
    for step, start in facts["earlier_starts"].items():
        was = f"digest {start.get(tags.CODE_DIGEST)}, {start.get(tags.COMMAND)}"
        lines.append(("earlier", f"until step {step}: {was}"))
    for corpus in facts["corpora"]:
        lines.append(("corpus", "{name}: {location}, fingerprint {fingerprint}".format(**corpus)))
        lines += [("where", corpus["where"])] if corpus["where"] else []
    lines += (("promoted", "@{alias}: {grounds}".format(**one)) for one in facts["promotions"])
    title = facts["uri"] + "".join(f"  @{alias}" for alias in facts["aliases"])
    return [title, *(f"  {label:10}{text}" for label, text in lines if text)]
