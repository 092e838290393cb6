"""What a catalog job tells its user: the plan of a dry run, and the summary of a real one."""

from itertools import islice

from pipelines.catalog.planning.leftovers import describe_stale
from pipelines.catalog.planning.plan import Plan, Task
from pipelines.catalog.records import Status, describe_remarks
from pipelines.catalog.run import Request
from pipelines.catalog.tally import Summary
from pipelines.console import count, duration, say

LINES_AT_ONCE = 1000


def show_plan(plan: Plan, request: Request) -> dict[str, int]:
    """Returns the counts of its last line."""
    folder = request.destination.url.rstrip("/")

    def describe(task: Task) -> str:
        item = task.item
        line = f"{item.source} -> {folder}/{item.output}"
        line += f" at speed {item.spec.speed:g}" if item.spec.is_constant else ""
        if item.output in plan.overwritten:
            return f"{line}, replacing a file that is {plan.overwritten[item.output]}"
        return f"{line}, replacing its earlier output" if task.replaces else line

    lines = map(describe, plan.tasks)
    while block := [*islice(lines, LINES_AT_ONCE)]:
        say(*block)
    for line in describe_stale(plan.stale, request.destination, len(plan.stale)):
        say(line)
    causes = [*plan.contested, *(cause for _, cause in plan.refused)]
    for cause in causes:
        say(f"would fail: {cause}")
    replaced = len(plan.overwritten) + sum(task.replaces is not None for task in plan.tasks)
    say(
        f"Would write {count(len(plan.tasks), 'file')} with {request.model.version};"
        f" {plan.up_to_date:,} up to date, {len(causes):,} would fail"
        + (f"; would replace {count(replaced, 'file')}" if replaced else "")
    )
    counts = {"write": len(plan.tasks), "fail": len(causes), "replace": replaced}
    return {f"would_{verb}": n for verb, n in counts.items()} | {"up_to_date": plan.up_to_date}


def show_summary(summary: Summary, request: Request) -> None:
    files = count(summary.statuses[Status.DONE], "file")
    audio = duration(summary.source_seconds)
    say(f"Stretched {files} ({audio}) into {request.destination}")
    failed = summary.statuses[Status.FAILED]
    skipped = summary.statuses[Status.SKIPPED]
    say(f"  others  {summary.up_to_date:,} up to date, {failed:,} failed, {skipped:,} not audio")
    if summary.replaced:
        say(f"  replaced {count(summary.replaced, 'earlier output')} of the same sources")
    if summary.overwritten:
        say(f"  replaced {count(summary.overwritten, 'other file')} (--overwrite)")
    for _, line in describe_remarks(summary.remarks, request.destination.url):
        say(f"  check   {line}")
    for text, number in summary.notes.most_common(5):
        say(f"  note    {text} ({count(number, 'file')})")
    say(f"  model   {request.model.version}")
    say(f"  ledger  {request.ledger().file}")
    if summary.tracked_as:
        say(f"  MLflow  {summary.tracked_as}")
