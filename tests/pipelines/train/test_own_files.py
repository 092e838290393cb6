"""What a run does without held-out audio, and beside its user's files."""

from dataclasses import replace

from pipelines.storage import storage_path
from pipelines.tracking.model_source import resolve_model, write_model_folder
from pipelines.train.journal import read_events
from tests.pipelines.train.support import make_plan, run_loop


def test_training_audio_is_never_reported_as_validation(corpus, tmp_path):
    plan = make_plan(corpus, storage_path(tmp_path), "stages.0.steps=2", "stages.1.steps=2")
    empty = {name: replace(split, spans=()) for name, split in plan.validation.items()}
    last, _ = run_loop(replace(plan, validation=empty))
    events = [e for entry in plan.journal.walk() for e in read_events(plan.journal / entry.name)]
    kinds = {name.partition("/")[0] for event in events for name in event.get("values", ())}
    assert "training_crops" in kinds and "validation" not in kinds
    assert last.progress.total_step == 4 and not (last.progress.best or last.progress.validated)


def test_a_model_is_written_again_beside_a_users_file(tmp_path):
    folder = storage_path(tmp_path / "model")
    write_model_folder(folder, resolve_model("wsola").files)
    (folder / "README.md").write(b"my model card")
    write_model_folder(folder, resolve_model("live").files)
    assert (folder / "README.md").read() == b"my model card"
    assert resolve_model(folder.url).digest == resolve_model("live").digest
