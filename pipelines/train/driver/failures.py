"""Why a group of workers failed. Ray's own messages begin by saying only that one did."""

import os
import re
import traceback
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import ray
from ray.train.v2.api.exceptions import PreemptionError

from pipelines.runtime.resources import NODE_LABEL, Place
from tsmnet.errors import TsmnetError, first_line

LOG_BYTES, LOG_SECONDS = 1 << 15, 10
OUT_OF_MEMORY = re.compile(
    r"(?i)out of memory|low on memory|(can't|cannot|unable to) allocate|MemoryError|ALLOC_FAILED"
)
# What the others report when one worker has gone.
LOST_A_PEER = re.compile(r"(?i)by peer|broken pipe|remote process exited|timed out|socket closed")
# NCCL's watchdog aborts the process, and says why only in its log.
LAST_WORDS = re.compile(r"what\(\):|Watchdog caught|NCCL error|CUDA error|Fatal Python error")


@dataclass(frozen=True)
class Member:
    """What a worker says of itself as it starts."""

    place: Place
    device: str
    log: str  # a path on its node


class WorkerError(TsmnetError):
    """A worker died or could not start, for a reason that is not one of ours."""

    details = ""  # all that is known
    cause = ""  # empty if it lay with the cluster, and so says nothing of the next start

    @classmethod
    def of(cls, message: str, details: str, cause: str = "") -> "WorkerError":
        error = cls(message)
        error.details, error.cause = details, cause
        return error

    def repeats(self, other: Exception | None) -> bool:
        """Sizes, addresses and process ids differ each time."""
        causes = (getattr(error, "cause", "") for error in (self, other))
        return bool(self.cause) and len({re.sub(r"\S*\d\S*", "", one) for one in causes}) == 1

    @property
    def is_out_of_memory(self) -> bool:
        return bool(OUT_OF_MEMORY.search(self.cause) or "OOM killer" in self.cause)


class PreemptedError(WorkerError):
    """A node went before its workers could save."""


def caught(error: Exception) -> WorkerError:
    """On the worker, where the traceback is still whole. NCCL gives the cause on its last line."""
    lines = [line.strip() for line in str(error).strip().splitlines()]
    later = f" {lines[-1][:300]}" if "Last error:" in lines[:-1] else ""
    cause = f"{type(error).__name__}: {first_line(error)}{later}"
    return WorkerError.of(cause, "".join(traceback.format_exception(error)), cause)


def explained(error: Exception, members: Mapping[int, Member]) -> TsmnetError:
    whole = "".join(traceback.format_exception(error))
    if failure := getattr(error, "controller_failure", None):
        return WorkerError.of(f"the workers could not start ({_gist(failure)})", whole)
    if isinstance(error, PreemptionError):
        return PreemptedError.of("a worker's node was preempted", whole)
    failures: dict[int, Exception] = getattr(error, "worker_failures", {})
    if not failures:
        return WorkerError.of(f"a worker failed ({_gist(error)})", whole)
    for failure in failures.values():
        if isinstance(failure, TsmnetError) and not isinstance(failure, WorkerError):
            return failure
    found = [_of_rank(rank, one, members.get(rank)) for rank, one in sorted(failures.items())]
    first = min(found, key=lambda one: bool(LOST_A_PEER.search(one.cause)))
    first.details = "\n".join(f"{one}\n\n{one.details}" for one in found)
    return first


def _of_rank(rank: int, failure: Exception, member: Member | None) -> WorkerError:
    who = f"rank {rank}" + (f" on {member.place}" if member else "")
    if isinstance(failure, WorkerError):
        return WorkerError.of(f"{who} failed ({failure})", failure.details, failure.cause)
    death = getattr(failure, "health_check_failure", failure)
    if getattr(death, "preempted", False):
        return PreemptedError.of(f"{who} was preempted", str(failure))
    if "node has died" in str(death):
        return WorkerError.of(f"{who} died with its node", str(failure))
    log = _end_of_log(member) if member else ""
    said = [line.strip()[:300] for line in log.splitlines() if LAST_WORDS.search(line)]
    cause = said[0] if said else _cause_of_death(death)
    return WorkerError.of(f"{who} died ({cause})", f"{failure}\n\nIts log ends:\n{log}", cause)


def _cause_of_death(death: Exception) -> str:
    text = str(death)
    if "low on memory" in text:
        return "Ray ended it, because the node ran low on memory"
    if "OOM killer" in text:  # Ray's list of guesses, for a process that just vanished
        return "its process was killed, perhaps by the OOM killer, or it crashed"
    told = re.search(r"The actor (?:is dead|died) because (.*)", text)
    return told[1][:300] if told else _gist(death)


def _gist(error: BaseException) -> str:
    """A remote error's first line names only the task that raised it."""
    cause = getattr(error, "cause", None)
    error = cause if isinstance(cause, BaseException) else error
    return f"{type(error).__name__}: {first_line(error)}"


def _end_of_log(member: Member) -> str:
    read = ray.remote(num_cpus=0, label_selector={NODE_LABEL: member.place.node})(_read_end)
    answer = read.remote(member.log)
    with suppress(ray.exceptions.RayError, OSError):
        return str(ray.get(answer, timeout=LOG_SECONDS))
    ray.cancel(answer)
    return ""


def _read_end(path: str) -> str:
    with open(path, "rb") as file:
        file.seek(max(0, os.path.getsize(path) - LOG_BYTES))
        return file.read().decode(errors="replace")
