import pyarrow as pa
import pytest

from pipelines.catalog.planning.plan import catalog_ledger
from pipelines.storage import storage_path
from pipelines.storage.formats import Format
from pipelines.storage.tables import read_table, write_table
from tests.support.audio import tone, write


@pytest.fixture
def made_earlier(tsmnet, ray_cluster, tmp_path):
    """A catalog with the ledger that an earlier release left, and the command that made it."""

    def make(model, then_called, *absent):
        for name in "ab":
            write(tmp_path / f"in/{name}.wav", tone(0.3))
        words = ["stretch", tmp_path / "in", tmp_path / "out", "--speed", 0.8]
        tsmnet(*words, "--model", model)
        file = catalog_ledger(storage_path(tmp_path / "out")).file
        table = read_table(file).drop_columns(["model_version", "model_digest", *absent])
        table = table.append_column("model_version", pa.array([then_called] * len(table)))
        write_table(file, table, Format.CATALOG_LEDGER)
        return words

    return make


@pytest.mark.parametrize(("model", "absent"), [("hybrid-1", ["source_digest"]), ("hybrid-2", [])])
def test_a_rerun_goes_on_with_the_default_that_made_it(
    tsmnet, made_earlier, tmp_path, model, absent
):
    words = made_earlier(model, "hybrid", *absent)
    write(tmp_path / "in/new.wav", tone(0.3))
    for up_to_date in (2, 3):
        rerun = tsmnet(*words)
        assert f"{up_to_date} up to date" in rerun.out and f"model   {model}" in rerun.out
        assert "--model hybrid redoes it" in rerun.err
    assert "Stretched 3 files" in tsmnet(*words, "--model", "hybrid").out
    moved = tsmnet(*words)
    assert "3 up to date" in moved.out and "earlier default" not in moved.err


def test_a_name_that_has_moved_on_is_pointed_out(tsmnet, made_earlier):
    words = [*made_earlier("live-1", "live"), "--dry-run", "--model"]
    assert "--model live-1 keeps them" in tsmnet(*words, "live").err
    assert "2 up to date" in tsmnet(*words, "live-1").out
