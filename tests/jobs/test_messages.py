"""No message holds a secret, and no name can start a line."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.audio import tone, write
from tsmnet.text.secrets import without_secrets

SECRET = "madeUp/SeCrEt123"


@pytest.mark.parametrize(
    "url",
    [
        f"s3://AKIAMADEUP:{SECRET}@bucket/a.wav",
        f"s3://bucket/a.wav?X-Amz-Signature={SECRET}",
        f"https://127.0.0.1:9/a.wav?Expires=1&Signature={SECRET}",
    ],
)
def test_a_urls_secret_is_in_no_error(tsmnet, tmp_path, url):
    (manifest := tmp_path / "list.csv").write_text(f"path\n{url}\n")
    for source in (url, manifest):
        told = tsmnet("stretch", source, tmp_path / "out", "--speed", 2, status=2).err
        assert "a.wav" in told and "SeCrEt" not in told and "AKIA" not in told


@given(
    st.sampled_from(["s3", "https", "postgresql+psycopg2"]),
    st.text("/@:?#=&+%1", max_size=4).map(lambda signs: f"a{signs}SeCrEt{signs}"),
)
def test_whatever_signs_a_password_has_it_goes(scheme, password):
    assert "SeCrEt" not in without_secrets(f"at {scheme}://ann:{password}@host:1/db: refused")


def test_one_from_the_environment_goes_with_its_spaces_and_in_pieces(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", url := "mysql://ann:open sesame/now@db/mlflow")
    assert without_secrets(f"{url}: no port 'sesame'") == "mysql://db/mlflow: no port '***'"


@pytest.mark.parametrize("text", ["s3://a/me@home/why?.wav", "sqlite:////a@b/c.db", "models:/a@b"])
def test_other_names_stay_as_they_are(text):
    assert without_secrets(text) == text


def test_a_line_break_in_a_name_is_escaped(tsmnet, tmp_path):
    for name in ("x\rforged.wav", "y\nforged.wav", "z\u2028forged.wav"):
        write(tmp_path / "in" / name, tone()).with_suffix(".mp3").write_bytes(b"")
    places = tmp_path / "in", tmp_path / "out"
    told = [
        tsmnet("stretch", *places, "--speed", 2, "--dry-run"),
        tsmnet("stretch", *places, "--speed", 2, status=1),
        tsmnet("prepare", "folder", places[0], tmp_path / "corpus", "--dry-run"),
        tsmnet("prepare", "folder", places[0], tmp_path / "corpus", status=1),
    ]
    lines = "".join(one.out + one.err for one in told).splitlines()
    assert any("y\\nforged" in line for line in lines)
    assert not any(line.startswith("forged") for line in lines)
