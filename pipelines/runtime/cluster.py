"""Joins the Ray cluster that RAY_ADDRESS names, or starts a private one on loopback."""

import logging
import os
import secrets
import signal
import site
import socket
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import ray

from pipelines.environment import cluster_address
from pipelines.provenance import CODE_FOLDER
from pipelines.runtime.visibility import SharedPaths
from pipelines.storage import LocalPath, StoragePath
from tsmnet.errors import TsmnetError, UsageError, first_line
from tsmnet.text.secrets import without_secrets
from tsmnet.utils.threads import usable_cores


@contextmanager
def ray_session(shared: Iterable[StoragePath] = ()) -> Iterator[SharedPaths]:
    """Ray, for the length of the block. Every node must be able to see the `shared` places."""
    owns_session = not ray.is_initialized()
    try:
        if owns_session:
            # Workers import from the driver's folder first, which may have a `pipelines` too.
            # Ray's SIGTERM handler would skip our clean-up.
            with chdir(CODE_FOLDER), restoring_handler(signal.SIGTERM):
                if address := cluster_address():
                    _join(address)
                else:
                    _start_embedded()
        paths = SharedPaths.of(shared)
        paths.check_running_nodes()
        yield paths
    finally:
        if owns_session:
            ray.shutdown()


def _join(address: str) -> None:
    shown = without_secrets(address)
    if address.startswith(("http://", "https://", "ray://")):
        raise UsageError(
            f"RAY_ADDRESS is {shown}, an address for submitting: run this through"
            " `ray job submit`, or unset RAY_ADDRESS to run on this machine"
        )
    try:
        if address != "auto":  # Ray would keep trying for minutes
            parts = urlsplit(f"//{address}")
            socket.create_connection((parts.hostname, parts.port or 6379), timeout=5).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, ValueError, ray.exceptions.RayError) as error:
        raise TsmnetError(f"cannot join Ray at {shown}: {first_line(error)}") from None


@contextmanager
def offline_home() -> Iterator[str]:
    """Ray asks cloud metadata addresses at start-up unless its home has a certain file.

    So it is started with a home of its own. Yields the real one, which workers need back.
    """
    real_home = str(Path.home())
    home = Path(tempfile.gettempdir(), f"tsmnet-ray-home-{os.getuid()}")
    home.mkdir(mode=0o700, exist_ok=True)
    if home.lstat().st_uid != os.getuid():
        raise TsmnetError(f"{home} belongs to another user; set TMPDIR to a folder of your own")
    if not (marker := home / "ray_bootstrap_config.yaml").exists():
        LocalPath(str(marker)).write(b"{}\n")
    os.environ.setdefault("PYTHONUSERBASE", site.getuserbase())
    os.environ["HOME"] = str(home)
    try:
        yield real_home
    finally:
        os.environ["HOME"] = real_home


def _start_embedded() -> None:
    if os.environ.get("RAY_AUTH_MODE") != "disabled":
        os.environ.setdefault("RAY_AUTH_TOKEN", secrets.token_hex(32))
    with offline_home() as real_home:
        ray.init(
            "local",
            num_cpus=usable_cores(),  # Ray ignores the affinity, and takes a quota of 0.5 for 0
            include_dashboard=False,
            logging_level=logging.ERROR,
            log_to_driver=False,
            runtime_env={"env_vars": {"HOME": real_home}},
        )


@contextmanager
def restoring_handler(number: signal.Signals) -> Iterator[None]:
    handler = signal.getsignal(number)
    try:
        yield
    finally:
        signal.signal(number, handler)
