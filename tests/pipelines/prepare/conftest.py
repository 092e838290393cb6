import pytest

from pipelines.storage import storage_path
from tests.support.archives import upload
from tests.support.corpora import rows


@pytest.fixture
def prepare(tsmnet, tmp_path):

    def run(files, *words, source="source", status=0):
        upload(storage_path(tmp_path / source), files)
        places = tmp_path / source, tmp_path / "corpus"
        return tsmnet("prepare", "folder", *places, *words, status=status)

    run.splits = lambda: {row["source"]: row["split"] for row in rows(tmp_path / "corpus")}
    return run
