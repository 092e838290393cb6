"""`tsmnet stretch` on one file: pipes, progress and messages around the library's plan."""

import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from pathlib import Path

from pipelines.console import duration, note, progress, say
from pipelines.environment import Device
from pipelines.storage import StoragePath, output_path
from pipelines.tracking.model_source import loaded_model
from pipelines.work.compiling import compile_on_all_cores, noting_compilation
from tsmnet.audio.read.decode import AudioReader
from tsmnet.errors import TsmnetError, UsageError
from tsmnet.stretch.files.outputs import WriteOptions
from tsmnet.stretch.files.plan import (
    Destination,
    FilePlan,
    Published,
    plan_file,
    publish,
    stretched,
)
from tsmnet.stretch.files.source import Source, copied_in
from tsmnet.stretch.options import Wording
from tsmnet.stretch.spec import StretchSpec
from tsmnet.utils.streams import copy_stream

PIPE = "-"
REPLACING = ", replacing the file there"


def stretch_one(
    origin: StoragePath | None,
    dest: str,
    specs: Sequence[StretchSpec],
    options: WriteOptions,
    *,
    model: str | None,
    device: Device,
    dry_run: bool,
    map_file: StoragePath | None,
) -> dict[str, object]:
    """An origin of None is standard input. Returns the keys of `--json`."""
    destination = None
    if dest != PIPE:
        destination = Destination(output_path(dest), dest.endswith(("/", os.sep)))
    elif len(specs) > 1 or sys.stdout.isatty():
        raise UsageError("standard output takes one speed, and must be a pipe or a file")
    with ExitStack() as stack:
        local = cache(lambda: stack.enter_context(origin.local_copy() if origin else _piped_in()))
        stream = None if origin else sys.stdin.buffer
        source = Source(str(origin or "standard input"), origin, local, stream)
        if not destination:
            source.refuse_as_output(sys.stdout.buffer)
        plan = plan_file(source, destination, specs, options, map_file, Wording.COMMAND)
        for text in plan.notes:
            note(f"note: {text}")
        if dry_run:
            _show(plan)
            return {"state": "planned", "would_write": len(plan.targets)}
        stretcher = loaded_model(model, device)
        compile_on_all_cores(stretcher, meanwhile=lambda: _check(source))
        source.local()  # a pipe is read before the bar starts
        with progress("Stretching", 1) as report, noting_compilation():
            work = stretched(plan, stretcher, lambda done: report(done, f"{done:.0%}"))
            results = stack.enter_context(work)
        for remark in dict.fromkeys(remark for result in results for remark in result.notes):
            note(f"note: {remark}")
        outputs = []
        for file in publish(plan, results):
            _tell(file)
            outputs.append(str(file.path))
        if not destination:
            with results[0].file.open("rb") as written:
                copy_stream(written, sys.stdout.buffer)
    if plan.failures:
        raise TsmnetError(
            f"the sound was written, but not every sidecar: {'; '.join(plan.failures)}"
        )
    return {"kind": "file", "done": len(results), "failed": 0, "outputs": outputs}


def _check(source: Source) -> None:
    """Fetches it, and refuses what is no audio before the wait."""
    with AudioReader(source.local(), source.name):
        pass


def _show(plan: FilePlan) -> None:
    for file in (f for one in plan.targets for f in one.sidecars if f not in one.in_place):
        say(f"would write {file}{REPLACING * file.exists()}")
    for file in (target.path for target in plan.targets):
        say(f"would write {file} from {plan.source.name}{REPLACING * file.exists()}")
    if not plan.targets:
        say(f"would write standard output from {plan.source.name}")
    for failure in plan.failures:
        say(f"would fail: {failure}")
    if plan.map_file:
        say(f"would write the time map to {plan.map_file}")


def _tell(file: Published) -> None:
    replacing = REPLACING * file.has_replaced
    if file.kind == "time map":  # standard output may be carrying the audio
        note(f"Wrote the time map to {file.path}{replacing}")
    elif file.kind == "sidecar":
        say(f"Wrote {file.path}{replacing}")
    else:
        lengths = f"{duration(file.result.source_seconds)} -> {duration(file.result.seconds)}"
        say(f"Wrote {file.path} ({lengths}){replacing}")


def _piped_in() -> AbstractContextManager[Path]:
    if sys.stdin.isatty():
        raise UsageError("SOURCE is -, but nothing is piped in")
    return copied_in(sys.stdin.buffer)
