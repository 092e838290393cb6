import re
import shutil
import subprocess

import pytest
import soundfile

from pipelines.environment import QUIET_CLIENTS, THIS_MACHINE_ONLY
from tests.support.processes import COMMAND


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_the_demo_leaves_audio_and_a_picture_and_stays_on_loopback(tmp_path, monkeypatch):
    for name in [*QUIET_CLIENTS, *THIS_MACHINE_ONLY, "RAY_AUTH_TOKEN"]:
        monkeypatch.delenv(name, raising=False)  # the product must set these by itself
    trace = [
        "strace",
        "-f",
        "--seccomp-bpf",
        "-qq",
        "-e",
        "trace=connect",
        "-o",
        tmp_path / "trace",
    ]
    done = subprocess.run([*trace, *COMMAND, "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lengths = [
        soundfile.info(path).frames for path in re.findall(r"(?m)^  (\S+\.wav)$", done.stdout)
    ]
    assert lengths[:3] == [132_300, 189_000, 94_500]
    assert list(tmp_path.glob("tsmnet-demo/*.png"))
    assert "GPU-week" in done.stdout
    calls = [line for line in (tmp_path / "trace").read_text().splitlines() if "AF_INET" in line]
    # Port 53: Ray looks up this machine's own name at the system's resolver.
    outside = [
        c for c in calls if not re.search(r'"(127\.[\d.]+|::1|::ffff:127\.[\d.]+)"|htons\(53\)', c)
    ]
    assert calls and not outside
