"""`--dry-run`: what a prepare job would add and remove, as far as is known without decoding."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from tempfile import TemporaryDirectory

import pyarrow.compute as pc

from pipelines.console import count, duration, say
from pipelines.prepare.corpus.changes import is_too_much, total_samples
from pipelines.prepare.corpus.plan import Planner
from pipelines.prepare.corpus.recognise import identify
from pipelines.prepare.corpus.workspace import Workspace
from pipelines.prepare.request import Request
from pipelines.prepare.source.inputs import list_inputs
from pipelines.prepare.source.records import Source
from pipelines.prepare.source.skips import describe_skipped
from pipelines.storage import LocalPath, StoragePath
from pipelines.storage.tables import iterate_rows
from tsmnet.audio.names import is_named_as_audio


def preview(request: Request) -> dict[str, int]:
    """Returns the counts of its last line."""
    request.source.check()
    space = Workspace(request)
    with TemporaryDirectory(prefix="tsmnet-") as folder:
        listing = list_inputs(request.source, LocalPath(folder))
        source = identify(request, space)
        planner = Planner(request, space, source, listing)
        held = _samples_by_name(space, source)
        todo, unread = _recount(planner, held, LocalPath(folder))
    if not (planner.labels or unread or held):
        raise planner.nothing_found()

    rows = dict(space.rows(source))
    waiting = (name for name in planner.labels if name in todo or not rows[name]["reason"])
    added = [name for name in waiting if name not in held]
    changed = [name for name in todo if name in held]
    missing = [] if request.keeps_missing else sorted(held.keys() - planner.labels.keys())
    # A file that was only renamed has the same size and time, and its audio is not lost.
    arrived = Counter(todo.get(name) or rows[name]["fingerprint"] for name in added)
    lost = 0
    for name in missing:
        digest = rows.get(name, {}).get("fingerprint")
        lost += 0 if arrived[digest] > 0 else held[name]
        arrived[digest] -= 1

    _list("would add", filter(is_named_as_audio, added))
    _list("would add, if it is audio:", (name for name in added if not is_named_as_audio(name)))
    _list("would add the audio in", unread)
    _list("would decode again, and replace if it differs:", changed)
    _list("would remove", missing)
    removed = len(missing) + _show_other_sources(request, space, source)
    _list("would skip", describe_skipped(planner.skipped))
    if space.has_manifest and (request.overwrite or space.is_resized_by(request)):
        say("would deal every segment into new shards")
    archives = f" and {count(len(unread), 'archive')}" if unread else ""
    say(
        f"Would add {count(len(added), 'file')}{archives}, decode {len(changed):,} again and remove"
        f" {removed:,} at {space.root}"
    )
    if is_too_much(lost, space.manifest) and not (request.prune or request.overwrite):
        share = lost / total_samples(space.manifest)
        audio = duration(lost / request.sample_rate)
        say(f"That takes away {audio}, or {share:.0%} of the corpus, and needs --prune")
    return {
        "would_add": len(added) + len(unread),
        "would_decode": len(changed),
        "would_remove": removed,
    }


def _samples_by_name(space: Workspace, source: Source) -> dict[str, int]:
    own = space.manifest.filter(pc.field("origin") == source.origin)
    totals = own.group_by("source").aggregate([("samples", "sum")])
    return {row["source"]: row["samples_sum"] for row in iterate_rows(totals)}


def _recount(
    planner: Planner, held: dict[str, int], spool: StoragePath
) -> tuple[dict[str, str], list[str]]:
    """The fingerprint of each file to decode, and the new archives, which are left unread."""
    todo = {}
    for recording in planner.recordings():
        if recording.size:
            todo[recording.name] = recording.fingerprint
        else:  # empty, or a link that leads nowhere
            del planner.labels[recording.name]
    known = planner.space.archive_rows(planner.source, planner.archives)
    unread = []
    for archive in planner.pending:
        if archive.name in known or any(name.startswith(f"{archive.name}/") for name in held):
            recordings = archive.recordings(spool, partial(known.__setitem__, archive.name))
            todo |= {recording.name: recording.fingerprint for recording in recordings}
        else:
            unread.append(archive.name)
    for name, row in known.items():
        planner.admit_members(name, row)
    planner.attach_labels()
    return {name: one for name, one in todo.items() if name in planner.labels}, unread


def _show_other_sources(request: Request, space: Workspace, source: Source) -> int:
    """Returns how many of their recordings would go."""
    removed = 0
    for other in space.sources if request.overwrite else ():
        if other.origin != source.origin:
            names = sorted(_samples_by_name(space, other))
            _list("would remove", (f"{name} (from {other})" for name in names))
            removed += len(names)
    return removed


def _list(verb: str, names: Iterable[str]) -> None:
    if lines := [f"{verb} {name}" for name in names]:
        say(*lines)
