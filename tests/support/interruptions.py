"""Ends a job at a chosen write, as Ctrl-C would."""

import io
import itertools
import sys
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from unittest.mock import patch

import pytest

from jobs.cli import main
from pipelines.storage import LocalPath


class InlinePool:
    """Runs the real worker in the driver, so that its writes can be interrupted too."""

    size = 1

    def __init__(self, worker, _):
        self._worker = worker

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def run(self, batches):
        return (self._worker(batch) for batch in batches)


@contextmanager
def interrupted_at(write):
    """Counts from 0; None never interrupts."""
    writes = itertools.count()

    def counted(real):
        def call(path, *arguments):
            if "lease" not in f"{path}{arguments}"[:400] and next(writes) == write:
                raise KeyboardInterrupt
            return real(path, *arguments)

        return call

    with ExitStack() as stack:
        for name in ("write", "publish", "delete", "clear"):
            stack.enter_context(patch.object(LocalPath, name, counted(getattr(LocalPath, name))))
        yield


def run_command(*words, interrupt=None):
    """Its exit status, and all that it said."""
    said = io.StringIO()
    with (
        patch.object(sys, "argv", ["tsmnet", *map(str, words)]),
        redirect_stdout(said),
        redirect_stderr(said),
        interrupted_at(interrupt),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return ended.value.code or 0, said.getvalue()
