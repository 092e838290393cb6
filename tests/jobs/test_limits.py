"""Tiny inputs that ask for huge work get one line, under a cap on memory and on processor time."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support.audio import noise, write
from tests.support.corpora import recording

CAPPED = """
import resource, shlex, sys
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60,) * 2)
from jobs.cli import main
for line in sys.argv[1:]:
    sys.argv = ["tsmnet", *shlex.split(line)]
    try:
        main()
    except SystemExit as stop:
        print("status", stop.code, file=sys.stderr, flush=True)
"""
DEEP = "[" * 5000 + "]" * 5000
CASES = {
    "stretch wide.wav b.wav --speed 0.8": "500 channels",
    "stretch slow.wav b.mp3 --speed 0.8": "sample rate is 1 Hz",
    "train aliases.yaml --data x --out run": "100,000 values",
    "train endless.yaml --data x --out run": "100,000 values",
    "train deep.yaml --data x --out run": "nested 50 deep",
    f"train tiny --data x --out run --set seed={DEEP}": "nested 50 deep",
    "stretch deep.jsonl out --speed 2 --dry-run": "nested too deeply",
    "stretch a.wav b.wav --speed 2 --model deep": "nested too deeply",
    "stretch a.wav b.wav --speed 2 --model strides": "the strides may multiply",
    "prepare folder bomb.zip corpus": "1 too large",
}


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_each_is_refused_in_one_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(Path("wide.wav"), noise(0.02, channels=500))
    write(Path("slow.wav"), noise(), 1)
    write(Path("a.wav"), noise())
    levels = "".join(f"l{n + 1}: &l{n + 1} [{f'*l{n}, ' * 10}]\n" for n in range(9))
    strides = {"format_version": 1, "architecture": "neuralgram", "strides": [64] * 6, "width": 1}
    texts = {
        "aliases.yaml": f"base: tiny\nl0: &l0 [1]\n{levels}",
        "endless.yaml": "base: tiny\nmodel: &a {model: *a}",
        "deep.yaml": f"seed: {DEEP}",
        "deep.jsonl": f'{{"path": "a.wav", "x": {DEEP}}}',
        "deep/config.json": DEEP,
        "strides/config.json": json.dumps(strides),
    }
    for name, text in texts.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    for model in ("deep", "strides"):
        Path(model, "model.safetensors").write_bytes(b"\2" + bytes(7) + b"{}")
    with zipfile.ZipFile("bomb.zip", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("a.wav", recording(1))
        archive.writestr("data", bytes(80 << 20))
    told = subprocess.run([sys.executable, "-c", CAPPED, *CASES], capture_output=True, text=True)
    for cause, said in zip(CASES.values(), told.stderr.split("\nstatus "), strict=False):
        (error,) = [line for line in said.splitlines() if line.startswith("error: ")]
        assert cause in error and "Traceback" not in said
    assert told.stderr.count("\nstatus ") == len(CASES)
