import re
from pathlib import Path

import soundfile

from tests.support.audio import AUTHORS, tone, write

PAGE = Path(__file__).parents[3] / "docs/library.md"


def test_every_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "song.mp3", tone(3, 44100, channels=2), 44100)
    (tmp_path / "checkpoint").symlink_to(AUTHORS / "256x")
    names = {}
    for example in re.findall(r"(?s)```python\n(.*?)```", PAGE.read_text()):
        exec(example, names)
    assert names["slow"].shape == (2, 165375)
    assert soundfile.info(tmp_path / "slow.flac").duration == names["result"].seconds == 3.75
