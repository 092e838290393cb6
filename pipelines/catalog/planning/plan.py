"""Compares what is wanted with the ledger and the destination, to find what is left to do."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from posixpath import basename
from typing import Any, NamedTuple

from pipelines.catalog.items import CatalogItem
from pipelines.catalog.planning.fingerprints import JobSettings, output_fingerprint
from pipelines.catalog.planning.output_states import OutputState, OutputStates
from pipelines.catalog.records import Status
from pipelines.provenance import code_digest
from pipelines.storage import Entry, StoragePath
from pipelines.storage.tables import storable
from pipelines.work.ledger import Ledger, Row
from tsmnet.version import __version__


class Task(NamedTuple):
    item: CatalogItem
    settings: JobSettings
    replaces: Entry | None = None  # an earlier output of ours

    def row(self, version: str, status: Status, **fields: object) -> Row:
        """Unless `fields` say otherwise, the row goes on vouching for the earlier output."""
        item = self.item
        old = self.replaces
        after = item.place.tracks[item.place.at + 1 : item.place.at + 2] if item.place else ()
        return {
            "output": storable(item.output),
            "source": storable(item.source),
            "fingerprint": output_fingerprint(item, self.settings),
            "model_version": version,
            "model_digest": self.settings.model_digest,
            "code_version": __version__,
            "code_digest": code_digest(),
            "source_stamp": item.stamp,
            "source_inode_stamp": item.inode_stamp,
            "runs_into": storable(basename(after[0].source))
            if after and not self.settings.options.stems
            else None,
            "speed": item.spec.speed if item.spec.is_constant else None,
            "status": status,
            "output_size": old and old.size,
            "output_stamp": old and old.stamp,
            **fields,
        }


@dataclass
class Plan:
    tasks: list[Task] = field(default_factory=list)
    refused: list[tuple[Task, str]] = field(default_factory=list)
    # Refused too, but their rows in the ledger stay those of the source that has the output.
    contested: list[str] = field(default_factory=list)
    overwritten: dict[str, str] = field(default_factory=dict)  # by output: what is there now
    # By column and output, for files that have moved or were touched, and are unchanged.
    amendments: dict[str, dict[str, Any]] = field(default_factory=dict)
    replaced_sources: set[str] = field(default_factory=set)  # their outputs
    unproven: list[str] = field(default_factory=list)  # kept, though they may have been edited
    reasons: Counter[str] = field(default_factory=Counter)  # for which outputs are redone
    stale: list[str] = field(default_factory=list)  # made with other options, and not redone
    passed_over: set[str] = field(default_factory=set)
    up_to_date: int = 0
    by_other_models: int = 0  # of those
    not_audio: int = 0


def make_plan(
    items: list[CatalogItem],
    ledger: Ledger,
    destination: StoragePath,
    settings: JobSettings,
    *,
    is_in_source: Callable[[str], bool],
    accepted: Sequence[JobSettings] = (),
) -> Plan:
    """An output that was made with `accepted` settings is up to date too."""
    found = OutputStates(items, ledger, destination, [settings, *accepted])
    states = found.of
    plan = Plan(amendments=found.amendments)
    plan.replaced_sources = {items[at].output for at in found.replaced_sources}
    unproven = (at for at in found.unproven if states[at] is OutputState.UP_TO_DATE)
    plan.unproven = sorted(items[at].output for at in unproven)
    plan.up_to_date = states.count(OutputState.UP_TO_DATE)
    plan.by_other_models = sum(
        maker > 1 and state is OutputState.UP_TO_DATE
        for maker, state in zip(found.makers, states, strict=True)
    )
    plan.not_audio = states.count(OutputState.NOT_AUDIO)
    for at, (item, state) in enumerate(zip(items, states, strict=True)):
        if state in (OutputState.UP_TO_DATE, OutputState.NOT_AUDIO):
            continue
        if item.is_sidecar and not settings.options.sidecars and state is not OutputState.OUTDATED:
            plan.passed_over.add(item.output)  # an earlier run's, which was deleted or edited since
            continue
        task = Task(item, settings, found.outdated[at] if state is OutputState.OUTDATED else None)
        obstacle = None
        if state is OutputState.CONTESTED:
            obstacle = f"the output of {found.elsewhere[at].source}"
        elif state is OutputState.FOREIGN:
            obstacle = "not as tsmnet wrote it"
        if item.stamp is None:
            cause = f"{item.source}: no such file (line {item.line})"
        elif state is OutputState.FOREIGN and is_in_source(item.output):
            cause = f"{item.output} in DEST is a recording under SOURCE, which is never overwritten"
        elif obstacle and not settings.options.overwrite:
            cause = f"{item.output} exists and is {obstacle}; add --overwrite to replace it"
        else:
            plan.tasks.append(task)
            if obstacle:
                plan.overwritten[item.output] = obstacle
            continue
        if state is OutputState.CONTESTED:
            plan.contested.append(cause)
        else:
            plan.refused.append((task, cause))
    return plan
