"""A run, or one of its checkpoints, as a MODEL."""

import shutil

import pytest

from pipelines.storage import storage_path
from pipelines.tracking import model_source
from pipelines.tracking.model_source import resolve_model
from pipelines.train.checkpoints import Best, Progress
from pipelines.train.driver.start import with_starting_model
from tests.pipelines.train.support import make_plan
from tests.support.audio import FIXTURES, tone, write
from tsmnet.errors import ModelError
from tsmnet.models.folder import files_digest, model_files
from tsmnet.training.learner import ComputeConfig


class Run:
    """Checkpoints that differ, without the wait for training."""

    def __init__(self, corpus, out):
        self.plan, self.out = make_plan(corpus, out), out
        self.digests, self.files = {}, {}

    def save(self, serial, best, stage=0):
        learner = self.plan.recipe.learner(ComputeConfig(), serial)
        best = {s: Best(serial=n, score=1) for s, n in best.items()}
        progress = Progress(stage=stage, step=serial, best=best)
        self.files[serial] = self.plan.checkpoints.save(serial, progress, learner.state())
        self.digests[serial] = files_digest(model_files(learner.config, learner.weights()))

    def chosen(self):
        digest = resolve_model(self.out.url).digest
        return next((serial for serial, known in self.digests.items() if known == digest), 1)


def test_a_run_gives_its_best_so_far(corpus, anywhere, capsys):
    run = Run(corpus, anywhere)
    assert run.chosen() == 1 and "none has been validated" in capsys.readouterr().err
    run.save(2, {0: 2})
    run.save(3, {0: 2})
    assert run.chosen() == 2
    run.save(4, {0: 2}, stage=1)
    assert run.chosen() == 2
    run.save(5, {0: 2, 1: 5}, stage=1)
    run.save(6, {0: 2, 1: 5}, stage=1)
    assert run.chosen() == 5
    assert resolve_model(anywhere.url).version == run.files[5].url
    assert resolve_model(run.files[3].url).digest == run.digests[3]
    run.files[5].write(run.files[5].read()[:-4] + b"oops")
    assert run.chosen() == 6 and "is damaged" in capsys.readouterr().err


@pytest.mark.parametrize("moment", ["read_header", "read_model"])
def test_a_checkpoint_that_is_pruned_in_mid_read_gives_way(corpus, anywhere, monkeypatch, moment):
    run, real = Run(corpus, anywhere), getattr(model_source, moment)
    run.save(2, {0: 2})

    def pruning_first(file):
        if 3 not in run.files:
            run.save(3, {0: 3})
            file.parent.delete([run.files[2].name])
        return real(file)

    monkeypatch.setattr(model_source, moment, pruning_first)
    assert run.chosen() == 3


def test_every_command_takes_a_run_and_a_copied_checkpoint(tsmnet, corpus, tmp_path):
    run = Run(corpus, storage_path(tmp_path / "run"))
    run.save(2, {0: 2})
    copy = shutil.copy(run.files[2].path, tmp_path / "mine.safetensors")
    song = write(tmp_path / "song.wav", tone())
    for number, model in enumerate([run.out, copy]):
        tsmnet("stretch", song, tmp_path / f"{number}.wav", "--speed", 2, "--model", model)
        tsmnet("models", "export", model, tmp_path / f"{number}")
        assert resolve_model(f"{tmp_path}/{number}").digest == run.digests[2]
        recipe = run.plan.recipe.model_copy(update={"start_from": str(model)})
        recipe, start = with_starting_model(recipe)
        weights = start.load("cpu").weights
        assert files_digest(model_files(recipe.model, weights)) == run.digests[2]
    assert (tmp_path / "0.wav").read_bytes() == (tmp_path / "1.wav").read_bytes()


@pytest.mark.parametrize("name", ["gan", "hybrid"])
def test_a_version_1_run_is_a_model(name, tmp_path):
    run = shutil.copytree(FIXTURES / "formats/v1" / name, tmp_path / name)
    (checkpoint,) = run.glob("checkpoints/*")
    digests = {resolve_model(str(path)).digest for path in (run, checkpoint, run / "model")}
    with pytest.raises(ModelError, match="only in its run's checkpoints folder"):
        resolve_model(shutil.move(checkpoint, tmp_path))
    assert digests == {resolve_model(str(run)).digest}


@pytest.mark.parametrize("content", [b"", b"not a checkpoint", (2**62).to_bytes(8, "little")])
def test_another_file_is_named_as_no_checkpoint(tmp_path, content):
    (tmp_path / "x.safetensors").write_bytes(content)
    with pytest.raises(ModelError, match=r"x\.safetensors: it is damaged, or not a checkpoint"):
        resolve_model(f"{tmp_path}/x.safetensors")
