"""Whether every node has the driver's libraries, and can reach the store."""

import platform
from collections.abc import Callable, Iterator
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from pipelines.console import count
from pipelines.doctor.findings import Findings
from pipelines.environment import configure_process
from pipelines.provenance import library_versions
from tsmnet.errors import TsmnetError, first_line

ANSWER_SECONDS = 120  # longer than a node waits for S3


def on_each_node(task: Callable[[], Any]) -> Iterator[tuple[str, Any]]:
    """Each node's name and answer. In place of an answer, a TsmnetError says why there is none."""
    remote = ray.remote(num_cpus=0, max_retries=0)(_answer)
    calls = []
    for node in (node for node in ray.nodes() if node["Alive"]):
        pin = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        name = f"{node['NodeManagerHostname']} ({node['NodeID'][:8]})"
        calls.append((name, remote.options(scheduling_strategy=pin).remote(task)))
    for name, call in calls:
        try:
            yield name, ray.get(call, timeout=ANSWER_SECONDS)
        except ray.exceptions.RayError as error:
            ray.cancel(call, force=True)
            yield name, TsmnetError(first_line(getattr(error, "cause", None) or error))


def check_versions(findings: Findings) -> None:
    here = _versions()
    answers = list(on_each_node(_versions))
    fix = "run every node from the same image, or install there with the same constraints.txt"
    for node, there in answers:
        if isinstance(there, TsmnetError):
            findings.fail("Versions", f"node {node} cannot run tsmnet's code: {there}", fix)
        elif differences := [
            f"{name} {there[name]}, not {here[name]}" for name in here if there[name] != here[name]
        ]:
            findings.fail("Versions", f"node {node} has {'; '.join(differences)}", fix)
    if "Versions" not in findings.failed:
        main = ", ".join(f"{name} {here[name]}" for name in ("Python", "ray", "torch"))
        findings.ok("Versions", f"{main} and the rest agree on {count(len(answers), 'node')}")


def _versions() -> dict[str, str]:
    # Without the build, because a head on CPUs goes well with workers on GPUs.
    found = {name: number.partition("+")[0] for name, number in library_versions().items()}
    return found | {"Python": ".".join(platform.python_version_tuple()[:2])}


def _answer(task: Callable[[], Any]) -> Any:
    configure_process()
    try:
        return task()
    except TsmnetError as error:
        return error
