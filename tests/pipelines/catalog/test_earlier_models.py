"""An upgrade redoes no catalog unasked."""

import pytest

from pipelines.catalog import run
from pipelines.catalog.planning.fingerprints import EARLIER_DEFAULTS
from pipelines.tracking.model_source import resolve_model
from tests.support.audio import FIXTURES, tone, write


def test_the_released_defaults_are_listed():
    assert {"ff6f08948535b99e", "24dc65a5138dc3ca", "116a86218f668974"} <= set(EARLIER_DEFAULTS)
    assert resolve_model(None).digest not in EARLIER_DEFAULTS


@pytest.fixture
def words(tsmnet, tmp_path, monkeypatch):
    """The command for a catalog that a stored model made, which stands for an earlier default."""
    earlier = str(FIXTURES / "formats/v3/hybrid/model")
    monkeypatch.setattr(run, "EARLIER_DEFAULTS", ("another", resolve_model(earlier).digest))
    for name in "ab":
        write(tmp_path / f"in/{name}.wav", tone(0.3))
    words = ["stretch", tmp_path / "in", tmp_path / "out", "--speed", 0.8]
    tsmnet(*words, "--model", earlier)
    return words


def test_what_an_earlier_default_wrote_stays_and_the_rest_gets_todays(tsmnet, words, tmp_path):
    kept = (tmp_path / "out/a.wav").read_bytes()
    write(tmp_path / "in/b.wav", tone(0.4))
    write(tmp_path / "in/new.wav", tone(0.3))
    rerun = tsmnet(*words)
    assert "Stretched 2 files" in rerun.out and "model   hybrid" in rerun.out
    assert "keeping 1 output" in rerun.err and "--model hybrid redoes" in rerun.err
    assert "3 up to date" in tsmnet(*words, "--dry-run").out
    assert (tmp_path / "out/a.wav").read_bytes() == kept
    assert "Would write 1 file " in tsmnet(*words, "--model", "hybrid", "--dry-run").out
