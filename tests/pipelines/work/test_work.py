"""The pool, the ledger, the lease and the storage under them."""

import json
import os
import signal
import time

import pyarrow as pa
import pytest

from pipelines.storage import StorageError, storage_path
from pipelines.storage.formats import Format
from pipelines.work import lease as leases
from pipelines.work import ledger as ledgers
from pipelines.work.batches import Limits, Lost
from pipelines.work.pool import Pool
from pipelines.work.thread_pool import ThreadPool
from tsmnet.errors import TsmnetError


def test_bad_items_are_isolated_and_a_dead_worker_is_retried(ray_cluster, tmp_path):
    def work(items):
        done = []
        for item in items:
            if item == "crash" or (item == "unlucky" and not (tmp_path / "once").exists()):
                (tmp_path / "once").touch() if item == "unlucky" else None
                os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(600 if item == "hang" else 0)
            done.append(item)
        return done

    with Pool(lambda: work, Limits(item_seconds=2)) as pool:
        outcomes = list(pool.run([["a", "crash", "b"], ["hang"], ["unlucky"], ["c"]]))
    lost = {o.item: o.timed_out for o in outcomes if isinstance(o, Lost)}
    assert lost == {"crash": False, "hang": True}
    assert sorted(i for o in outcomes if isinstance(o, list) for i in o) == [
        "a",
        "b",
        "c",
        "unlucky",
    ]


def test_work_in_flight_is_bounded_and_a_storage_failure_ends_the_job(ray_cluster):
    drawn = []

    def work(items):
        if list(items) == [30]:
            raise StorageError("the bucket is gone")

    with pytest.raises(StorageError), Pool(lambda: work, Limits(workers=2)) as pool:
        for finished, _ in enumerate(pool.run(drawn.append(n) or [n] for n in range(999))):
            assert len(drawn) - finished <= 8


def test_the_newest_row_counts_through_merges_and_runs(anywhere, monkeypatch):
    monkeypatch.setattr(ledgers, "PARTS_PER_MERGE", 2)
    schema = pa.schema({"key": pa.string(), "value": pa.int64()})
    for run, keys in enumerate(["abc", "bd"]):
        ledger = ledgers.Ledger(anywhere, schema, Format.REPORT)
        ledger.load()
        for key in keys:
            ledger.absorb(ledger.record([{"key": key, "value": run}]))
            ledger.record([{"key": key, "value": -1}], provisional=True)
    ledger.compact()
    rows = ledger.load().to_pylist()
    assert {row["key"]: row["value"] for row in rows} == {"a": 0, "b": 1, "c": 0, "d": 1}
    assert [entry.name for entry in anywhere.walk()] == ["ledger.parquet"]


def test_a_part_that_a_power_cut_left_empty_costs_only_its_own_rows(tmp_path, capsys):
    ledger = ledgers.Ledger(storage_path(tmp_path), pa.schema({"key": pa.string()}), Format.REPORT)
    ledger.record([{"key": "kept"}])
    [lost] = ledger.record([{"key": "lost"}]).parts
    (tmp_path / "ledger-parts" / lost).write_bytes(b"")
    assert ledger.load()["key"].to_pylist() == ["kept"]
    assert lost in capsys.readouterr().err


def test_a_live_lease_is_respected_and_a_stale_one_is_taken(anywhere, monkeypatch):
    monkeypatch.setattr(leases, "BEAT_SECONDS", 0.2)
    with leases.lease(anywhere), pytest.raises(TsmnetError, match="another job"):  # noqa: SIM117
        with leases.lease(anywhere):
            pass
    monkeypatch.setattr(leases, "STALE_SECONDS", 0.5)
    file = anywhere / ".tsmnet/lease.json"
    file.write(json.dumps({"host": "gone", "pid": 1, "token": "x"}).encode())
    with leases.lease(anywhere):
        assert json.loads(file.read())["pid"] == os.getpid()
    assert not file.stat()


def test_names_are_literal(anywhere):
    names = ["a[1].wav", "a1.wav", "b {x,y}*?.wav", "c%20#+/é.wav"]
    for name in names:
        (anywhere / name).write(name.encode())
    anywhere.delete(names[:1])
    assert {e.name: (anywhere / e.name).read().decode() for e in anywhere.walk()} == {
        name: name for name in names[1:]
    }


def test_a_missing_bucket_is_named(s3_server):
    with pytest.raises(StorageError, match="no bucket 'absent'"):
        storage_path("s3://absent/x").check()


def test_threads_lose_only_the_item_that_fails_and_draw_few_ahead():
    drawn = []
    with ThreadPool(lambda items: [1 / item for item in items], 2) as pool:
        outcomes = list(pool.run([[1, 0, 2], [4]]))
        for finished, _ in enumerate(pool.run(drawn.append(n) or [n] for n in range(1, 99))):
            assert len(drawn) - finished <= 4
    assert Lost(0, False, "ZeroDivisionError: division by zero") in outcomes
    assert sorted(o for o in outcomes if isinstance(o, list)) == [[0.25], [0.5], [1]]
