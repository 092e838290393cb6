import os

import pytest

from tests.support.installs import not_on_windows
from tsmnet.paths.aliases import Subtree, ignores_case, is_one_file


@pytest.mark.parametrize("names", [[], ["01"], ["01", "take é.wav"]])
def test_the_disk_is_asked_and_left_as_it_was(tmp_path, names):
    (tmp_path / "Probe").mkdir()
    for name in names:
        (tmp_path / "Probe" / name).touch()
    truth = (tmp_path / "pROBE").exists()
    assert ignores_case(tmp_path / "Probe") == ignores_case(tmp_path / "Probe/new/er") == truth
    assert is_one_file(tmp_path / "Probe/new.wav", tmp_path / "probe/NEW.wav") == truth
    assert sorted(os.listdir(tmp_path / "Probe")) == names


def test_two_files_that_differ_in_case_show_that_it_counts(tmp_path):
    for name in ("a", "A"):
        (tmp_path / name).touch()
    assert ignores_case(tmp_path) == (len(os.listdir(tmp_path)) == 1)


@not_on_windows
def test_a_place_is_found_through_links_but_a_last_one_is_not_followed(tmp_path):
    (tmp_path / "root/in").mkdir(parents=True)
    (tmp_path / "door").symlink_to("root/in")
    (tmp_path / "root/out").symlink_to(tmp_path)
    tree = Subtree(tmp_path / "root")
    paths = ["door/new/a", "root/out", "root/out/a", "root2/a"]
    assert [tree.place(f"{tmp_path}/{path}") for path in paths] == ["in/new/a", "out", None, None]
