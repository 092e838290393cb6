"""Carries out the plan for one file: stretches into a scratch folder, then moves into place."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Literal, NamedTuple

from tsmnet.audio.seal import blank_seal, close_seal, content_digest, seal_output
from tsmnet.models.base import StretchModel
from tsmnet.paths.base import StoragePath
from tsmnet.stretch.files.outputs import Stretched
from tsmnet.stretch.files.plan import FilePlan, holds
from tsmnet.stretch.files.writing import write_outputs
from tsmnet.stretch.time_map_file import time_map_text
from tsmnet.utils.scratch import scratch_folder


class Published(NamedTuple):
    kind: Literal["time map", "output", "sidecar"]
    path: StoragePath
    has_replaced: bool
    result: Stretched  # the output that it is, or goes with


@contextmanager
def stretched(
    plan: FilePlan, model: StretchModel, report: Callable[[float], None] = lambda _: None
) -> Iterator[list[Stretched]]:
    """The outputs, sealed, in a hidden folder that goes when the block ends."""
    source = plan.source
    near = plan.targets[0].place.staging_folder() if plan.targets else None
    with scratch_folder(near) as folder:
        results = write_outputs(
            model, source.local(), source.name, plan.outputs, folder, report=report
        )
        for number, result in enumerate(results):
            sidecars = plan.targets[number].sidecars.values() if plan.targets else ()
            digests = [content_digest(sidecar.retimed(result.retime)) for sidecar in sidecars]
            seal_output(result.file, source.digest, digests)
        yield results


def publish(plan: FilePlan, results: Sequence[Stretched]) -> Iterator[Published]:
    """Yields each file once it is in place, so that a failure hides none that was replaced."""
    if file := plan.map_file:
        first, was_there = results[0], file.exists()
        text = time_map_text(first.time_map, first.source_seconds, blank_seal(plan.source.digest))
        (draft := first.file.with_name("time map")).write_bytes(text.encode())
        close_seal(draft)
        file.followed().write(draft.read_bytes())
        yield Published("time map", file, was_there, first)
    for target, result in zip(plan.targets, results, strict=False):
        was_there = target.path.exists()
        target.place.publish(result.file)
        yield Published("output", target.path, was_there, result)
        for file, sidecar in target.sidecars.items():
            content, was_there = sidecar.retimed(result.retime), file.exists()
            if not holds(file, content):
                file.write(content)
                yield Published("sidecar", file, was_there, result)
