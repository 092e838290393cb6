import subprocess
import sys

import pytest

from pipelines.runtime.cluster import CODE_FOLDER
from tests.support.audio import tone, write
from tests.support.processes import COMMAND, output_of, started

# Runs a command where the file that a container's CPU quota is read from says half a core.
WITH_A_QUOTA = [
    *("unshare", "--map-root-user", "--mount", "sh", "-c"),
    'mount -t tmpfs none /sys/fs/cgroup && echo 50000 100000 >/sys/fs/cgroup/cpu.max && exec "$@"',
    "sh",
]


def test_workers_are_sent_to_the_folder_that_holds_our_packages():
    for package in ("jobs", "pipelines", "tsmnet"):
        assert (CODE_FOLDER / package / "__init__.py").exists()


@pytest.fixture
def words(tmp_path):
    write(tmp_path / "in/a.wav", tone())
    return ["stretch", tmp_path / "in", tmp_path / "out", "--speed", 2, "--model", "wsola"]


@pytest.fixture
def with_a_quota():
    if sys.platform != "linux" or subprocess.run([*WITH_A_QUOTA, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    return [*WITH_A_QUOTA, *COMMAND]


@pytest.mark.full
def test_a_quota_counts_for_threads(words, with_a_quota):
    with started(*words, command=with_a_quota, OMP_NUM_THREADS="") as job:
        assert job.wait(180) == 0 and "Working on 1 thread\n" in output_of(job), output_of(job)


@pytest.mark.ray
@pytest.mark.full
def test_local_is_the_embedded_ray_and_half_a_core_is_enough_for_it(words, with_a_quota):
    with started(*words, command=with_a_quota, RAY_ADDRESS="local") as job:
        assert job.wait(180) == 0 and "Ray, at this machine" in output_of(job), output_of(job)
