import os
import shutil
import sys
import tempfile
import uuid
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.installs import IS_LIGHT, expose_the_light_commands_packages, needs_full_install

# Before anything imports a client: the tests never use the developer's own cluster or stores.
for name in [name for name in os.environ if name.startswith(("RAY_", "MLFLOW_", "AWS_"))]:
    del os.environ[name]
HOME = tempfile.TemporaryDirectory(prefix="tsmnet-tests-")
os.environ["TSMNET_HOME"] = HOME.name
os.environ["OMP_NUM_THREADS"] = "1"  # the driver shares the cores with Ray's workers
os.environ["HF_DATASETS_OFFLINE"] = "1"  # or `datasets` would report each load
os.environ["RAY_worker_niceness"] = "0"  # noqa: SIM112 (or busy tests would starve them)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # hundreds of processes import the same code

if IS_LIGHT:
    expose_the_light_commands_packages()

from pipelines.environment import configure_process  # noqa: E402

configure_process()

if not IS_LIGHT:
    from infra import services
    from pipelines.work.ray_pool import RayPool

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


# The fixtures that make a test too slow for `make quick`, and the marks that they give it.
MARKS = {"ray_cluster": "ray", "cluster": "ray", "browser": "browser"}
# Their tests train, measure or start processes, and so are `slow`, as are those that use S3.
SLOW_FOLDERS = (
    *("infra", "jobs", "release", "tsmnet/training", "pipelines/train", "pipelines/evaluate"),
    *("pipelines/doctor", "pipelines/runtime", "pipelines/status", "pipelines/tracking"),
)
LONGEST_FIRST = [
    "infra/cluster",
    "pipelines/train",
    "pipelines/runtime",
    "jobs",
    "pipelines/prepare",
]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share costly fixtures go to the same process, and the longest start first."""
    ranks = {}
    for item in items:
        for fixture in MARKS.keys() & set(item.fixturenames):
            item.add_marker(MARKS[fixture])
        if uses_s3(item):
            item.add_marker(needs_full_install)
        folder = item.path.parent.relative_to(Path(__file__).parent).as_posix()
        if folder.startswith(SLOW_FOLDERS) or uses_s3(item):
            item.add_marker("slow")
        is_on_ray = bool(item.get_closest_marker("ray"))
        if is_on_ray or "report" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group(folder.replace("/", "-")))
        place = LONGEST_FIRST.index(folder) if folder in LONGEST_FIRST else len(LONGEST_FIRST)
        ranks[item] = (not is_on_ray, not is_on_ray and uses_s3(item), place)
    items.sort(key=ranks.get)


def uses_s3(item):
    parameters = getattr(getattr(item, "callspec", None), "params", {})
    return "s3_server" in item.fixturenames or parameters.get("anywhere") == "s3"


@pytest.fixture(scope="session", autouse=True)
def starting_s3(request):
    """Early, because SeaweedFS holds writes back for its first 15 s."""
    if IS_LIGHT or not any(map(uses_s3, request.session.items)):
        yield
        return
    S3.start()
    yield
    S3.stop()


@pytest.fixture(autouse=True)
def no_ray_unless_marked(request, monkeypatch):
    if not IS_LIGHT and not request.node.get_closest_marker("ray"):
        monkeypatch.setattr(
            RayPool, "connect", lambda _: pytest.fail("add the ray_cluster fixture")
        )


@pytest.fixture(scope="session")
def ray_cluster():
    """One embedded Ray for the session. Yields the address at which other processes join it."""
    if IS_LIGHT:
        pytest.skip("needs the full install")
    import ray

    from pipelines.runtime.cluster import ray_session

    with ray_session():
        yield ray.get_runtime_context().gcs_address


@pytest.fixture(scope="session")
def s3_server():
    services.make_bucket(S3.wait(), "tests")
    return S3


@pytest.fixture
def bucket(s3_server):
    from pipelines.storage import storage_path

    return storage_path(f"s3://tests/{uuid.uuid4().hex}")


@pytest.fixture(params=["local", "s3"])
def anywhere(request, tmp_path):
    """An empty place, once on disk and once on S3."""
    from pipelines.storage import storage_path

    return (
        request.getfixturevalue("bucket")
        if request.param == "s3"
        else storage_path(tmp_path / "place")
    )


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
def corpus(tmp_path_factory):
    """A prepared corpus of short tunes, with all three splits and several shards."""
    from pipelines.data.demo import write_tunes
    from pipelines.prepare.request import Request
    from pipelines.prepare.run import prepare
    from pipelines.prepare.source.layouts import Layout
    from pipelines.storage import storage_path

    folder = tmp_path_factory.mktemp("corpus")
    write_tunes(folder / "audio", 36, 0, drums=True, voice=False)
    shards = storage_path(folder / "shards")
    request = Request(Layout("folder"), storage_path(folder / "audio"), shards, shard_megabytes=1)
    prepare(request)
    return shards


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    names = ("chromium", "chromium-browser", "google-chrome")
    if not (chromium := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("needs chromium")
    with sync_playwright() as playwright:
        no_network = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=chromium, args=no_network)
