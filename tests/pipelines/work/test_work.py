"""The ledger, the lease and the storage under them."""

import json
import os
import signal
import time

import pyarrow as pa
import pytest

from pipelines.storage import StorageError, lease_file, storage_path
from pipelines.storage.formats import Format
from pipelines.work import lease as leases
from pipelines.work import ledger as ledgers
from tsmnet.errors import TsmnetError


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


def test_a_job_in_the_background_stops_when_its_lease_is_taken(tmp_path, monkeypatch):
    monkeypatch.setattr(leases, "BEAT_SECONDS", 0.05)
    handlers = {signal.SIGINT: signal.SIG_IGN, signal.SIGTERM: signal.default_int_handler}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        with pytest.raises(TsmnetError, match="took over"), leases.lease(storage_path(tmp_path)):
            for _ in range(200):
                lease_file(storage_path(tmp_path)).write(b'{"token": "another"}')
                time.sleep(0.05)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
