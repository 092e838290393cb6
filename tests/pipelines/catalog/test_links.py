"""Linked files, as in Hugging Face's cache, where each leads to `blobs/HASH`."""

import pytest
import soundfile

from tests.support.audio import encoded, tone, write
from tests.support.installs import not_on_windows
from tests.support.links import linked_snapshot
from tsmnet import stretch_file

pytestmark = not_on_windows  # where making a link takes a privilege
FAST = ("--speed", 2, "--model", "wsola")
FILES = {
    "talk.wav": encoded(tone()),
    "talk.srt": b"1\n00:00:00,200 --> 00:00:00,800\nHello\n",
    "list.jsonl": b'{"path": "talk.wav"}',
}


@pytest.fixture(params=["command", "library"])
def stretch(request, tsmnet):
    if request.param == "command":
        return lambda source, dest: tsmnet("stretch", source, dest, *FAST, "--sidecars")
    return lambda source, dest: stretch_file(source, dest, 2, model="wsola", sidecars=True)


def test_an_output_and_its_sidecars_are_named_after_the_link(stretch, tmp_path):
    stretch(linked_snapshot(tmp_path, FILES) / "talk.wav", f"{tmp_path}/out/")
    assert sorted(file.name for file in (tmp_path / "out").iterdir()) == ["talk.srt", "talk.wav"]
    assert "00:00:00,100 --> 00:00:00,400" in (tmp_path / "out/talk.srt").read_text()


def test_a_linked_dest_gives_the_format_and_is_written_through(stretch, tmp_path):
    (tmp_path / "out.flac").symlink_to("blob")
    stretch(write(tmp_path / "in.wav", tone()), tmp_path / "out.flac")
    assert (tmp_path / "out.flac").is_symlink()
    assert soundfile.info(tmp_path / "blob").format == "FLAC"


def test_a_link_without_a_suffix_goes_by_its_files_name(stretch, tmp_path):
    (tmp_path / "latest").symlink_to(write(tmp_path / "in.flac", tone()))
    stretch(tmp_path / "latest", f"{tmp_path}/out/")
    assert soundfile.info(tmp_path / "out/in.flac").duration == 0.5


def test_neither_a_link_nor_its_file_is_overwritten(tsmnet, tmp_path):
    link = linked_snapshot(tmp_path, FILES) / "talk.wav"
    for dest in (link, link.parent, link.resolve()):
        said = tsmnet("stretch", link, dest, *FAST, "--overwrite", status=2).err
        assert "never overwritten" in said
    listed = link.with_name("list.jsonl")
    said = tsmnet("stretch", listed, link.parent, *FAST, "--overwrite", status=2).err
    assert "never overwritten" in said


def test_a_linked_manifests_paths_start_beside_the_link_or_its_file(tsmnet, tmp_path):
    write(tmp_path / "real/talk.wav", tone()).with_name("a.csv").write_text("path\ntalk.wav")
    (tmp_path / "b.csv").symlink_to("real/a.csv")
    for manifest in (linked_snapshot(tmp_path, FILES) / "list.jsonl", tmp_path / "b.csv"):
        plan = tsmnet("stretch", manifest, tmp_path / "out", *FAST, "--dry-run")
        assert "Would write 1 file" in plan.out and "no such file" not in plan.out + plan.err
