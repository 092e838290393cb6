import json
import pathlib
import shutil

import pytest
import torch

from tests.support.audio import AUTHORS, noise
from tsmnet import Stretcher, TsmnetError
from tsmnet.models.folder import model_files, save_model
from tsmnet.models.loading import load_model


@pytest.fixture
def checkpoint(tmp_path):
    return shutil.copytree(AUTHORS / "1024x", tmp_path / "checkpoint")


@pytest.fixture
def folder(tmp_path):
    model = load_model(AUTHORS / "1024x")
    save_model(model_files(model.config, model.weights), tmp_path / "model")
    return tmp_path / "model"


def test_a_model_folder_and_a_renamed_pt_give_the_checkpoints_audio(folder, checkpoint):
    expected = Stretcher(checkpoint)(noise(0.2), 0.8, 22050)
    renamed = (checkpoint / "best_netA.pt").rename(checkpoint / "speech.pt")
    assert (Stretcher(folder)(noise(0.2), 0.8, 22050) == expected).all()
    assert (Stretcher(str(renamed))(noise(0.2), 0.8, 22050) == expected).all()


def test_nothing_in_a_checkpoint_is_run(checkpoint, tmp_path):
    class Trap:
        def __reduce__(self):
            return pathlib.Path.touch, (tmp_path / "pickle-ran",)

    with (checkpoint / "args.yml").open("a") as args:
        args.write(f"trap: !!python/object/apply:os.mkdir ['{tmp_path}/yaml-ran']\n")
    Stretcher(checkpoint)
    torch.save({"trap": Trap()}, checkpoint / "best_netA.pt")
    with pytest.raises(TsmnetError, match="more than plain tensors"):
        Stretcher(checkpoint)
    assert not list(tmp_path.glob("*-ran"))


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("best_netA.pt", lambda data: data[:5000], "best_netA.pt is damaged"),
        ("best_netA.pt", lambda data: b"", "best_netA.pt is damaged"),
        ("args.yml", lambda data: data.replace(b"ngf: 2", b"ngf: 4"), "do not fit"),
        ("args.yml", lambda data: data.replace(b"'22488'", b"'2288'"), "do not fit"),
        ("args.yml", lambda data: data.replace(b"ngf", b"other"), "has no ngf"),
        ("args.yml", lambda data: b"[", "args.yml is damaged"),
    ],
)
def test_a_bad_checkpoint_is_named_with_its_fault(checkpoint, name, damage, message):
    (checkpoint / name).write_bytes(damage((checkpoint / name).read_bytes()))
    with pytest.raises(TsmnetError, match=message) as caught:
        Stretcher(checkpoint)
    assert str(checkpoint) in str(caught.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "upgrade tsmnet"),
        ({"architecture": "os:system"}, "unknown architecture"),
        ({"width": 3}, "do not fit"),
        ({"wdth": 3}, "wdth: unknown key"),
        ({"weights_sha256": "0"}, "checksum"),
    ],
)
def test_a_bad_model_folder_is_named_with_its_fault(folder, change, message):
    config = folder / "config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | change))
    with pytest.raises(TsmnetError, match=message):
        Stretcher(folder)
