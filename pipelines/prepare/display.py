"""What a prepare job tells its user."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

from humanize import naturalsize

from pipelines.console import count, duration, note, say
from pipelines.data.corpus import REJECTS_FILE, SPLITS
from pipelines.prepare.corpus.changes import Changes
from pipelines.prepare.corpus.commit import REMOVALS_FILE, Retired
from pipelines.prepare.request import Request
from pipelines.prepare.source.skips import Skip, Skipped, describe_skipped
from pipelines.tracking import runs

NAMES_IN_A_SENTENCE, NAMES_IN_A_LIST = 3, 20


@dataclass
class Summary:
    inputs: int = 0
    encoded: int = 0  # by this run
    truncated: int = 0
    kept: int = 0  # recordings that stay although SOURCE lacks them
    silent_segments: int = 0
    silent_seconds: float = 0.0
    shards: int = 0
    written: int = 0  # new shards
    verified: int | None = None
    repaired: list[str] = field(default_factory=list)
    retired: Retired = field(default_factory=Retired)
    changes: Changes = field(default_factory=Changes)
    is_new: bool = True
    fingerprint: str = ""
    hours: dict[str, float] = field(default_factory=dict)
    rejects: Counter[str] = field(default_factory=Counter)
    skipped: dict[Skip, Skipped] = field(default_factory=dict)
    folders: Counter[tuple[str, str, str]] = field(default_factory=Counter)  # see `Collected`
    warnings: list[str] = field(default_factory=list)
    run: runs.Run | None = None

    @property
    def held_out_in_training(self) -> Counter[str]:
        return Counter(
            {
                folder: number
                for (folder, named, split), number in self.folders.items()
                if split == "train" and named in SPLITS[1:]
            }
        )

    def metrics(self) -> dict[str, float]:
        return {
            **{f"hours/{split}": hours for split, hours in self.hours.items()},
            **{f"rejects/{reason}": number for reason, number in self.rejects.items()},
            "files": self.inputs,
            "files_encoded": self.encoded,
            "files_added": len(self.changes.added),
            "files_removed": len(self.changes.removed),
            "silent_segments": self.silent_segments,
            "shards": self.shards,
        }


def name_some(names: Sequence[str]) -> str:
    more = len(names) - NAMES_IN_A_SENTENCE
    return ", ".join(names[:NAMES_IN_A_SENTENCE]) + (f" and {more:,} more" if more > 0 else "")


def announce(changes: Changes) -> None:
    """Before the change is made, so that no crash can leave it unsaid."""
    for lines in (
        [f"removing {held.name}" for held in changes.removed],
        [f"replacing {was.name}, which has changed" for was, _ in changes.replaced],
        [f"renaming {was.name} to {now.name}" for was, now in changes.renamed],
    ):
        if more := len(lines[NAMES_IN_A_LIST:]):
            lines[NAMES_IN_A_LIST:] = [f"and {more:,} more"]
        for line in lines:
            note(line)


def show_summary(summary: Summary, request: Request) -> None:
    accepted = count(summary.inputs - summary.rejects.total(), "file")
    say(f"Prepared {accepted} into {count(summary.shards, 'shard')} at {request.destination}")
    say(f"  decoded  {summary.encoded:,} now, {summary.inputs - summary.encoded:,} already done")
    say("  audio    " + ", ".join(f"{s} {duration(h * 3600)}" for s, h in summary.hours.items()))
    _show_folders(summary.folders)
    if not summary.is_new:
        _show_changes(summary, request)
    _show_shards(summary)
    if summary.rejects:
        reasons = ", ".join(f"{n:,} {reason}" for reason, n in summary.rejects.most_common())
        say(f"  rejects  {reasons} (see {REJECTS_FILE})")
    if summary.truncated:
        say(f"  damaged  {count(summary.truncated, 'file')}, kept as far as they decode")
    if summary.silent_segments:
        segments = count(summary.silent_segments, "silent segment")
        say(f"  silence  {segments} left out ({duration(summary.silent_seconds)})")
    for line in describe_skipped(summary.skipped):
        say(f"  skipped  {line}")
    say(f"  MLflow   {summary.run}")
    for warning in summary.warnings:
        note(f"warning: {warning}")


def _show_folders(folders: Counter[tuple[str, str, str]]) -> None:
    by_folder = defaultdict[str, list[str]](list)
    # The held-out ones first, as a list of many shards is cut short.
    for (folder, _, split), number in sorted(
        folders.items(), key=lambda one: (one[0][1] == "train", one)
    ):
        by_folder[folder].append(f"{number:,} to {split}")
    for folder, parts in islice(by_folder.items(), NAMES_IN_A_LIST):
        say(f"  folder   {folder}: {', '.join(parts)}")
    if len(by_folder) > NAMES_IN_A_LIST:
        say(f"           and {len(by_folder) - NAMES_IN_A_LIST:,} more")


def _show_changes(summary: Summary, request: Request) -> None:
    changes = summary.changes
    log = f"; all are in {request.destination / REMOVALS_FILE}"
    if changes.added:
        copies = f", of which {changes.copies:,} were there under another name"
        say(f"  added    {count(len(changes.added), 'recording')}{copies * bool(changes.copies)}")
    for verb, gone in (
        ("removed ", changes.removed),
        ("replaced", [was for was, _ in changes.replaced]),
        ("renamed ", [was for was, _ in changes.renamed]),
    ):
        if gone:
            names = name_some([held.name for held in gone])
            more = log * (len(gone) > NAMES_IN_A_SENTENCE)
            say(f"  {verb} {count(len(gone), 'recording')}: {names}{more}")
    for (old, new), number in changes.split_moves.items():
        say(f"  splits   {count(number, 'recording')} moved from {old} to {new}")
    if relabelled := sum(was.split == now.split for was, now in changes.relabelled):
        say(f"  labels   changed for {count(relabelled, 'recording')}")
    if summary.kept:
        say(f"  kept     {count(summary.kept, 'recording')} that SOURCE no longer has (--append)")


def _show_shards(summary: Summary) -> None:
    retired = summary.retired
    if summary.verified is not None:
        say(f"  verified {count(summary.verified, 'shard')}")
    if summary.repaired:
        say(f"  repaired {count(len(summary.repaired), 'shard')}: {name_some(summary.repaired)}")
    if not summary.is_new and (summary.written or retired.deleted):
        say(f"  shards   {summary.written:,} new, {retired.deleted:,} old ones deleted")
    if retired.kept:
        size = naturalsize(retired.kept_bytes)
        say(f"  held     {count(retired.kept, 'old shard')} ({size}), which these still read:")
    for pin in retired.pins:
        say(f"           {pin.holder}; if that is given up, delete {pin.file}")
