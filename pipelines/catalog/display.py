"""What a catalog job tells its user: the plan of a dry run, and the summary of a real one."""

from itertools import islice

from pipelines.catalog.plan import DONE, FAILED, SKIPPED, Plan
from pipelines.catalog.run import Request, Summary
from pipelines.console import count, duration, say

LINES_AT_ONCE = 1000


def show_plan(plan: Plan, request: Request) -> None:
    folder = request.destination.url.rstrip("/")
    lines = (
        f"{wanted.source} -> {folder}/{wanted.output}"
        + ("" if wanted.change.needs_length else f" at speed {wanted.change.speed:g}")
        for wanted in (task.wanted for task in plan.tasks)
    )
    while block := "\n".join(islice(lines, LINES_AT_ONCE)):
        say(block)
    for _, cause in plan.refused:
        say(f"would fail: {cause}")
    say(
        f"Would write {count(len(plan.tasks), 'file')} with {request.model.version};"
        f" {plan.up_to_date:,} up to date, {len(plan.refused):,} would fail"
    )


def show_summary(summary: Summary, request: Request) -> None:
    files, audio = count(summary.statuses[DONE], "file"), duration(summary.source_seconds)
    say(f"Stretched {files} ({audio}) into {request.destination}")
    others = f"{summary.statuses[FAILED]:,} failed, {summary.statuses[SKIPPED]:,} not audio"
    say(f"  others  {summary.up_to_date:,} up to date, {others}")
    for text, number in summary.notes.most_common(5):
        say(f"  note    {text} ({count(number, 'file')})")
    say(f"  model   {request.model.version}")
    say(f"  ledger  {request.ledger().file}")
    say(f"  MLflow  {summary.run}")
