import json

from pipelines.runtime.visibility import SharedPaths
from pipelines.storage import lease_file, storage_path
from pipelines.work.lease import lease


def test_a_folder_is_known_by_our_own_lease_and_never_by_another_jobs(tmp_path, ray_cluster):
    run, corpus = storage_path(tmp_path / "run"), storage_path(tmp_path / "corpus")
    (corpus / "corpus.json").write(b"{}")
    lease_file(corpus).write(json.dumps({"pid": 0}).encode())
    with lease(run):
        landmarks = SharedPaths.of([run, corpus]).landmarks
    assert landmarks == {run.url: lease_file(run).url, corpus.url: f"{corpus}/corpus.json"}
