"""Prepare, train, evaluate, promote and stretch on a Ray cluster: an example for a scheduler.

It stops at the first step that does not succeed, with that step's exit status. The same command
continues it.
"""

import argparse
import json
import logging
import os
import shlex
import signal
import sys
import time
import uuid
from functools import partial
from typing import Any

from pipelines.provenance import CODE_FOLDER, git_tags

STOPPED = 130


def run(client: Any, runtime_env: dict[str, Any], job: str, *words: str) -> dict[str, Any]:
    """Submits a job, and returns the object that it prints."""
    name = f"tsmnet-{job}-{uuid.uuid4().hex[:8]}"
    command = shlex.join(["python", "-m", f"jobs.{job}", *words, "--json"])
    print(f"{job}: `ray job logs --follow {name}` shows it", file=sys.stderr, flush=True)
    try:
        client.submit_job(entrypoint=command, submission_id=name, runtime_env=dict(runtime_env))
        while not (info := client.get_job_info(name)).status.is_terminal():
            time.sleep(1)
    except KeyboardInterrupt:
        client.stop_job(name)
        sys.exit(STOPPED)
    # Ray keeps both streams in one log.
    lines = client.get_job_logs(name).splitlines()
    printed = [line for line in lines if line.startswith('{"state":')]
    result: dict[str, Any] = json.loads(printed[-1]) if printed else {}
    if info.status == "SUCCEEDED":
        return result
    # `ray job submit` would exit 0 for a stopped job, and 1 for a diverged one.
    is_stopped = info.status == "STOPPED"
    cause = "it was stopped" if is_stopped else result.get("error") or info.message
    print(f"{job} did not succeed: {cause}", file=sys.stderr)
    sys.exit(STOPPED if is_stopped else max(1, info.driver_exit_code or 1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("audio", help="to train on")
    parser.add_argument("catalog", help="to stretch with the new model")
    parser.add_argument("out", help="gets corpus, run, report and stretched")
    parser.add_argument("--recipe", default="finetune")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--clips", help="to evaluate on; by default the corpus's test split")
    parser.add_argument("--alias", default="production")
    parser.add_argument("--speed", default="0.8")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    from ray.job_submission import JobSubmissionClient

    logging.disable(logging.WARNING)  # Ray has a dozen lines on each upload
    try:
        client = JobSubmissionClient()
    except (OSError, ValueError, RuntimeError) as error:
        sys.exit(f"error: no cluster answers; set RAY_API_SERVER_ADDRESS ({error})")
    context = json.loads(os.environ.get("MLFLOW_RUN_CONTEXT") or "{}")
    variables = {
        "MLFLOW_RUN_CONTEXT": json.dumps(git_tags() | context),  # the uploaded folder has no .git
        "RAY_JOB_STOP_WAIT_TIME_S": "120",  # for a last checkpoint
    }
    step = partial(run, client, {"working_dir": str(CODE_FOLDER), "env_vars": variables})
    corpus, trained, report, stretched = (
        f"{options.out.rstrip('/')}/{name}" for name in ("corpus", "run", "report", "stretched")
    )
    step("prepare", "folder", options.audio, corpus)
    settings = (f"--set={setting}" for setting in options.set)
    found = step("train", options.recipe, "--data", corpus, "--out", trained, *settings)
    new = found["registered"]
    versions = step("models", "list", found["name"])["versions"]
    held = (one["uri"] for one in versions if options.alias in one["aliases"])
    if (rival := next(held, "hybrid")) != new:  # a first version must be no worse than the built-in
        models = ["--model", rival, "--model", new]
        step("evaluate", options.clips or corpus, *models, "--out", report)
        step("models", "promote", new, options.alias, "--evaluation", report, "--baseline", rival)
    result = step("stretch", options.catalog, stretched, "--speed", options.speed, "--model", new)
    print(json.dumps({"registered": new, "done": result["done"], "failed": result["failed"]}))


if __name__ == "__main__":
    main()
