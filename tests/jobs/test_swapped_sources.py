"""Sources of one size and time that swap names; catalogs have tests of their own."""

import os
import tarfile

import pytest

from pipelines.data.corpus import Corpus
from pipelines.evaluate.results import Results
from pipelines.storage import storage_path
from tests.support.twins import swap, write_twins


@pytest.mark.parametrize("kind", ["wav", "tar"])
def test_prepare_decodes_them_again(tsmnet, tmp_path, kind):
    write_twins(source := tmp_path / "in")
    for file in list(source.iterdir()) if kind == "tar" else ():
        with tarfile.open(file.with_suffix(".tar"), "w") as archive:
            archive.add(file, "clip.wav")
        os.utime(file.with_suffix(".tar"), (1e9, 1e9))
        file.unlink()

    def digests(*options):
        tsmnet("prepare", "folder", source, tmp_path / "out", *options)
        return Corpus.open(storage_path(tmp_path / "out")).manifest.sort_by("source")["digest"]

    first, second = digests().to_pylist()
    swap(source / f"a.{kind}", source / f"b.{kind}")
    assert digests().to_pylist() == [second, first]
    (source / f"a.{kind}").chmod(0o600)
    assert "0 now, 2 already" in tsmnet("prepare", "folder", source, tmp_path / "out").out


def test_evaluate_measures_them_again(tsmnet, tmp_path):
    write_twins(source := tmp_path / "in")

    def distances():
        tsmnet("evaluate", source, "--out", tmp_path / "out", "--model", "wsola", "--speed", 2)
        return [row["spectral_db"] for row in Results.read(storage_path(tmp_path / "out")).rows]

    first, second = distances()
    swap(source / "a.wav", source / "b.wav")
    assert distances() == [second, first] and first != second
