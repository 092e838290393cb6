"""Where a pool's actors go: not to draining nodes, faulty cards, or GPU nodes for CPU work."""

import json
import sys
import textwrap

import pytest

from tests.support.clusters import growing_cluster
from tests.support.processes import output_of, wait_for

pytestmark = [pytest.mark.ray, pytest.mark.full]
PYTHON = [sys.executable]
HEAD = """
import json, pathlib, sys, time, ray
from pipelines.runtime.resources import Place
from pipelines.work.pool import Limits, Pool, placed
from tsmnet.errors import DeviceError, TsmnetError
"""
UNTIL_TOLD = """
def batches():
    while not pathlib.Path(sys.argv[1]).exists():
        yield [0]

with Pool(lambda: lambda _: time.sleep(0.2) or Place.here().node, Limits(1)) as pool:
    for node in pool.run(batches()):
        print("on", node, flush=True)
"""
WITH_BAD_CARDS = """
when, bad = sys.argv[1], sys.argv[2:]

def make():
    if when == "start" and Place.here().gpu in bad:
        raise DeviceError("cannot use device 'cuda': uncorrectable ECC error")
    return work

def work(items):
    if Place.here().gpu in bad:
        raise RuntimeError("CUDA error: uncorrectable ECC error encountered")
    return list(items)

try:
    with Pool(make, Limits(on_gpus=True)) as pool:
        print(json.dumps(sorted(sum(pool.run([n] for n in range(20)), []))))
except TsmnetError as error:
    print("ended:", error)
"""


def script(text):
    return ["-c", HEAD + textwrap.dedent(text)]


def nodes_used(job):
    return [line[3:] for line in output_of(job).splitlines() if line.startswith("on ")]


def test_cpu_work_leaves_gpu_nodes_and_draining_ones(tmp_path):
    def settles_on(node):
        wait_for(lambda: nodes_used(job)[-10:] == [node] * 10, "the move", 60, alive=job)

    with growing_cluster() as cluster:
        with_gpu = cluster.add_node(num_cpus=2, num_gpus=1)
        with cluster.start(*script(UNTIL_TOLD), tmp_path / "end", command=PYTHON) as job:
            settles_on(with_gpu)  # there is no other
            spot = cluster.add_node(num_cpus=1)
            settles_on(spot)
            cluster.add_node(num_cpus=8, labels={"tsmnet/gpu": "true"})
            other, before = cluster.add_node(num_cpus=1), len(nodes_used(job))
            cluster.drain(spot, 600)
            settles_on(other)
            (tmp_path / "end").touch()
            assert job.wait(60) == 0, output_of(job)
            assert set(nodes_used(job)[before:]) == {spot, other}


@pytest.fixture(scope="module")
def two_cards():
    with growing_cluster() as cluster:
        cluster.add_node(num_cpus=2, num_gpus=2)
        yield cluster


@pytest.mark.parametrize("when", ["start", "work"])
def test_a_faulty_card_is_named_and_avoided(two_cards, when):
    output = two_cards.run(*script(WITH_BAD_CARDS), when, "0", command=PYTHON)
    assert output.count("warning: GPU 0 of node") == 1 and "ECC" in output
    assert json.dumps([*range(20)]) in output


def test_with_no_card_left_the_job_ends_and_names_the_last(two_cards):
    output = two_cards.run(*script(WITH_BAD_CARDS), "start", "0", "1", command=PYTHON)
    assert "ended: GPU" in output and "no other is left" in output


def test_auto_passes_over_a_faulty_card_and_waits_for_no_busy_one(two_cards):
    text = """
    from pipelines.runtime import gpus, resources
    from pipelines.runtime.cluster import ray_session

    gpus._probe = lambda _: "GPU 0 is bad" if Place.here().gpu == "0" else None
    with ray_session():
        with placed(Limits(), "auto", 0) as limits:
            print("one is bad:", limits.on_gpus)
        with resources.reserved(resources.Demand(2, 0, 1), 60):
            with placed(Limits(), "auto", 0) as limits:
                print("both are held:", limits.on_gpus)
    """
    output = two_cards.run(*script(text), command=PYTHON)
    assert "one is bad: True" in output and "both are held: False" in output
    assert "Other jobs hold every GPU" in output
