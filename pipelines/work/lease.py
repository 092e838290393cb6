"""Keeps two jobs from writing to one destination, with nothing to unlock after a crash."""

import _thread
import json
import os
import signal
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from pipelines.console import current_activity, note
from pipelines.storage import StorageError, StoragePath, lease_file
from tsmnet.errors import TsmnetError

BEAT_SECONDS = 2.0
STALE_SECONDS = 20.0


@contextmanager
def lease(destination: StoragePath) -> Iterator[threading.Event]:
    """Hold `destination`. The holder rewrites a file every few seconds to show that it lives.

    If another job takes over, the event that it yields is set, and the main thread interrupted.
    """
    file = lease_file(destination)
    me = {"token": uuid.uuid4().hex, "host": socket.gethostname(), "pid": os.getpid()}
    me["began"] = time.time()
    if not file.create(json.dumps(me).encode()):
        _take_over(destination, file, me)
    released = threading.Event()
    lost = threading.Event()

    def beat() -> None:
        while not released.wait(BEAT_SECONDS):
            with suppress(StorageError):  # the job's own writes report it
                if _holder(file.read_if_present()).get("token", me["token"]) != me["token"]:
                    lost.set()
                    # Under a shell's `&` SIGINT is ignored, and our commands treat SIGTERM alike.
                    is_heeded = callable(signal.getsignal(signal.SIGINT))
                    _thread.interrupt_main(signal.SIGINT if is_heeded else signal.SIGTERM)
                    return
                file.write(
                    json.dumps({**me, "beat": time.time(), "activity": _activity()}).encode()
                )

    heart = threading.Thread(target=beat, name="lease", daemon=True)
    heart.start()
    try:
        yield lost
    except KeyboardInterrupt:
        if lost.is_set():
            raise TsmnetError(f"another job took over {destination}; this one stopped") from None
        raise
    finally:
        released.set()
        heart.join(2 * BEAT_SECONDS)
        if not lost.is_set() and not heart.is_alive():  # else the storage is down; it goes stale
            with suppress(StorageError):
                file.parent.delete([file.name])


def living_holder(destination: StoragePath) -> dict[str, Any] | None:
    """The lease of the job that is writing to `destination`, if one is. Only reads."""
    file = lease_file(destination)
    seen = file.read_if_present()
    holder = _holder(seen)
    if seen is None or _has_died_here(holder):
        return None
    if 0 <= time.time() - holder.get("beat", 0) < STALE_SECONDS:
        return holder
    # It is dead, or has only just begun, or its clock differs from ours.
    deadline = time.monotonic() + 2.5 * BEAT_SECONDS
    while time.monotonic() < deadline:
        time.sleep(0.25)
        if (now := file.read_if_present()) != seen:
            return _holder(now) or None
    return None


def _activity() -> dict[str, Any] | None:
    if (now := current_activity()) is None:
        return None
    return {"title": now.title, "words": now.words, "seconds_left": now.seconds_left}


def _take_over(destination: StoragePath, file: StoragePath, me: dict[str, Any]) -> None:
    seen = file.read_if_present()
    holder = _holder(seen)
    if seen is not None and not _has_died_here(holder):
        note(f"{destination} has another job's lease; checking whether that job still runs")
        deadline = time.monotonic() + STALE_SECONDS
        while time.monotonic() < deadline and (now := file.read_if_present()) is not None:
            if now != seen:
                raise _busy(destination, _holder(now))
            time.sleep(0.25)
    file.write(json.dumps(me).encode())
    time.sleep(0.5)  # of two jobs that take over at once, the later write wins
    if (winner := _holder(file.read_if_present())) != me:
        raise _busy(destination, winner)


def _holder(content: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(content or b"{}"))
    except (ValueError, TypeError):
        return {}


def _has_died_here(holder: dict[str, Any]) -> bool:
    if holder.get("host") != socket.gethostname():
        return False
    try:
        return bool(psutil.Process(holder["pid"]).status() == psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return True


def _busy(destination: StoragePath, holder: dict[str, Any]) -> TsmnetError:
    who = f"process {holder.get('pid')} on {holder.get('host')}"
    return TsmnetError(f"another job ({who}) is writing to {destination}; wait for it or stop it")
