"""The facts as lines for a person."""

import re
from collections.abc import Iterator

from pipelines.catalog.records import describe_remarks, how_to_list
from pipelines.console import count, duration, table, time_span
from pipelines.status.facts import Facts

Line = tuple[str, str]


def describe_status(facts: Facts) -> list[str]:
    details = {"run": _run, "corpus": _corpus, "catalog": _catalog}.get(facts["kind"])
    lines = [*_job(facts), *(details(facts) if details else ())]
    title = f"{facts['kind'].capitalize()} {facts['path']}: {facts['state']}"
    ranking = ["", *describe_ranking(facts)] if facts["kind"] == "sweep" else []
    return [title, *(f"  {label:12}{text}" for label, text in lines), *ranking]


def describe_ranking(facts: Facts) -> list[str]:
    rows = []
    for run in facts["runs"]:
        state = run["registered"] or run["state"]
        if run["step"] is not None and run["state"] != "finished":
            state = f"{run['state']} at step {run['step']:,}"
        swept = [run["swept"].get(key, "") for key in facts["keys"]]
        rows.append([run["name"], str(run["rank"] or ""), *swept, state, *_standing(run)])
    header = ["run", "rank", *facts["keys"], "", "distance, dB", "against the best"]
    return table(header, rows)[:-1]


def _standing(run: Facts) -> list[str]:
    if not run["rank"]:
        return ["", "not validated on the same clips" if run["state"] == "finished" else ""]
    if run["rank"] == 1:
        return [f"{run['distance']:.3f}", ""]
    noise = "" if run["noise"] is None else f" ± {run['noise']:.3f}"
    word = "within the noise" if run["within_noise"] else "worse"
    return [f"{run['distance']:.3f}", f"{run['behind']:+.3f}{noise}, {word}"]


def describe_listed(row: Facts) -> str:
    """One line, whatever the names hold."""
    return "\t".join(re.sub(r"[\x00-\x1f\x7f]", "?", str(value)) for value in row.values())


def _job(facts: Facts) -> Iterator[Line]:
    if not (job := facts["job"]):
        advice = "; the same command continues it" if facts["state"] == "stopped" else ""
        yield "job", f"none is alive{advice}"
        if facts["error"]:
            yield "error", facts["error"]
        return
    yield "job", f"alive, process {job['pid']} on {job['host']}"
    if not (activity := job["activity"]):
        yield "doing", "starting, waiting for workers, or finishing"
    elif facts["kind"] != "run":
        left = activity["seconds_left"]
        parts = (activity["title"].lower(), activity["words"], left and f"{time_span(left)} left")
        yield "doing", ", ".join(filter(None, parts))


def _run(facts: Facts) -> Iterator[Line]:
    from pipelines.train.driver.display import describe_validation

    yield "stage", f"{facts['stage']} ({facts['stage_number']} of {facts['stages']})"
    in_stage = f"{facts['stage_step']:,} of {facts['stage_steps']:,} in this stage"
    yield "step", f"{facts['step']:,} of {facts['steps']:,}; {in_stage}"
    if speed := facts["steps_per_second"]:
        yield "speed", f"{speed:.3g} steps a second, {duration(facts['seconds_since_report'])} ago"
        if facts["state"] in ("running", "stopped", "failed"):
            yield "time left", time_span(facts["seconds_left"])
    if last := facts["validation"]:
        yield "validation", f"step {last['step']:,}: {describe_validation(last['measures'])}"
    if facts["checkpoint"]:
        yield "checkpoint", facts["checkpoint"]
    if best := facts["best"]:
        yield "best", f"{best['checkpoint']} ({best['measure']} {best['score']:.3g})"
    if facts["result"]:
        yield "result", facts["result"]
    guard = facts["guard"]
    suspicions = (f"{kind} since step {step:,}" for kind, step in guard["suspected_since"].items())
    tries = f"{min(guard['tries'], guard['max_tries'])} of {guard['max_tries']} tries used"
    yield "guard", ", ".join([guard["state"], *suspicions, tries])
    yield from (("rollback", text) for text in facts["rollbacks"])
    if facts["restarts"]:
        yield "restarts", f"{facts['restarts']:,}"
    if facts["registered"]:
        yield "registered", facts["registered"]
    if facts["mlflow_run"]:
        yield "MLflow", f"run {facts['mlflow_run']}"


def _corpus(facts: Facts) -> Iterator[Line]:
    if hours := facts["hours"]:
        splits = ", ".join(f"{split} {duration(3600 * length)}" for split, length in hours.items())
        yield "audio", f"{splits}, at {facts['sample_rate']:,} Hz"
        yield "fingerprint", facts["fingerprint"]
    if rejects := facts["rejects"]:
        yield "rejects", ", ".join(f"{number:,} {reason}" for reason, number in rejects.items())
    if facts["command"]:
        yield "command", facts["command"]


def _catalog(facts: Facts) -> Iterator[Line]:
    audio = duration(3600 * facts["source_hours"])
    yield "done", f"{count(facts['done'], 'output')}, from {audio} of audio"
    if facts["models"]:
        yield "models", ", ".join(facts["models"])
    if facts["skipped"]:
        yield "skipped", f"{facts['skipped']:,}, not audio"
    yield from describe_remarks(facts, facts["path"])
    if facts["failed"]:
        yield "failed", f"{facts['failed']:,}: {how_to_list('failed', facts['path'])}"
        yield from (("", error) for error in facts["first_failures"])
