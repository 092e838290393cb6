"""Carries out the plan for one file: stretches into a scratch folder, then moves into place."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

from tsmnet.models.base import StretchModel
from tsmnet.paths.base import FilePath
from tsmnet.stretch.files.outputs import Stretched
from tsmnet.stretch.files.plan import FilePlan, holds
from tsmnet.stretch.files.writing import write_outputs
from tsmnet.stretch.time_map_file import time_map_text
from tsmnet.utils.atomic import PARTIAL_PREFIX


class Published(NamedTuple):
    kind: Literal["time map", "output", "sidecar"]
    path: FilePath
    has_replaced: bool
    result: Stretched  # the output that it is, or goes with


@contextmanager
def stretched(
    plan: FilePlan, model: StretchModel, report: Callable[[float], None] = lambda _: None
) -> Iterator[list[Stretched]]:
    """The outputs, in a hidden folder that goes when the block ends."""
    source = plan.source.local()
    near = plan.targets[0].place.staging_folder() if plan.targets else None
    with tempfile.TemporaryDirectory(prefix=PARTIAL_PREFIX, dir=near) as folder:
        yield write_outputs(
            model, source, plan.source.name, plan.outputs, Path(folder), report=report
        )


def publish(plan: FilePlan, results: Sequence[Stretched]) -> Iterator[Published]:
    """Yields each file once it is in place, so that a failure hides none that was replaced."""
    if file := plan.map_file:
        first, was_there = results[0], file.exists()
        file.followed().write(time_map_text(first.time_map, first.source_seconds).encode())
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
