import os
import sys
import tempfile
import uuid
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Before anything imports a client: the tests never use the developer's own cluster or stores.
for name in [name for name in os.environ if name.startswith(("RAY_", "MLFLOW_", "AWS_"))]:
    del os.environ[name]
HOME = tempfile.TemporaryDirectory(prefix="tsmnet-tests-")
os.environ["TSMNET_HOME"] = HOME.name
os.environ["OMP_NUM_THREADS"] = "1"  # the driver shares the cores with Ray's workers
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112 (or busy tests would starve them)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # hundreds of processes import the same code

import pipelines  # noqa: E402, F401
from infra import services  # noqa: E402

S3 = services.s3_server(Path(HOME.name))
os.environ.update(services.LOCAL_S3_CREDENTIALS, AWS_ENDPOINT_URL=S3.url)

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    max_examples=30,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share costly fixtures go to the same process, and the longest start first."""
    slowest = ["cluster", "train", "demo", "evaluate", "catalog", "prepare", "release", "library"]
    for item in items:
        item.group = "demo" if "demo" in item.path.name else item.path.parent.name
        item.add_marker(pytest.mark.xdist_group(item.group))
    items.sort(key=lambda item: slowest.index(item.group))


@pytest.fixture(scope="session")
def ray_cluster():
    """One embedded Ray for the session. Yields the address at which other processes join it."""
    import ray

    from pipelines.cluster import ray_session

    with ray_session():
        yield ray.get_runtime_context().gcs_address


@pytest.fixture(scope="session")
def s3_server():
    try:
        services.make_bucket(S3.start().wait(), "tests")
        yield S3
    finally:
        S3.stop()


@pytest.fixture
def bucket(s3_server):
    from pipelines.storage import place

    return place(f"s3://tests/{uuid.uuid4().hex}")


@pytest.fixture(params=["local", "s3"])
def anywhere(request, tmp_path):
    """An empty place, once on disk and once on S3."""
    from pipelines.storage import place

    return request.getfixturevalue("bucket") if request.param == "s3" else place(tmp_path / "place")


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def tsmnet(capsys, monkeypatch):
    """Runs the command in this process, and insists on its exit status."""
    from jobs.cli import main

    def run(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["tsmnet", *map(str, words)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main()
        outcome = Outcome(ended.value.code or 0, *capsys.readouterr())
        assert outcome.status == status, outcome.out + outcome.err
        return outcome

    return run


@pytest.fixture(scope="session")
def corpus(ray_cluster, tmp_path_factory):
    """A prepared corpus of short tunes, with all three splits and several shards."""
    from pipelines.demo_corpus import write_tunes
    from pipelines.prepare.layouts import Layout
    from pipelines.prepare.run import Request, prepare
    from pipelines.storage import place

    folder = tmp_path_factory.mktemp("corpus")
    write_tunes(folder / "audio", 36, 0, drums=True, voice=False)
    shards = place(folder / "shards")
    prepare(Request(Layout("folder"), place(folder / "audio"), shards, shard_megabytes=1))
    return shards
