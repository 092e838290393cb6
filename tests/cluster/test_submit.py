import soundfile

from pipelines.demo_corpus import write_tunes
from tests.train.support import train_words


def test_the_three_jobs_run_through_ray_job_submit(cluster, tmp_path):
    write_tunes(tmp_path / "my audio", 4, 0, drums=True, voice=False)
    cluster.submit("prepare", "folder", tmp_path / "my audio", "s3://tsmnet/corpus")
    words = train_words("s3://tsmnet/corpus", "s3://tsmnet/run")[1:]
    assert "models:/tiny/1" in cluster.submit("train", *words, "--workers", 2)
    options = ["--speed", 2, "--model", "models:/tiny/1"]
    cluster.submit("stretch", tmp_path / "my audio", tmp_path / "fast", *options)
    assert [soundfile.info(file).duration for file in (tmp_path / "fast").glob("*.wav")] == [3] * 4
