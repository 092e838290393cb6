import os
import re
import shutil
import subprocess

import pytest
import soundfile

from pipelines.environment import QUIET_CLIENTS, THIS_MACHINE_ONLY
from tests.support.processes import COMMAND

pytestmark = [pytest.mark.ray, pytest.mark.full]
STRACE = ["strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=connect", "-o", "trace"]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """Its folder and what it printed. It runs under strace if there is one."""
    folder = tmp_path_factory.mktemp("demo")
    unset = {*QUIET_CLIENTS, *THIS_MACHINE_ONLY, "RAY_AUTH_TOKEN"}  # the product must set these
    variables = {name: value for name, value in os.environ.items() if name not in unset}
    words = [*(STRACE if shutil.which("strace") else []), *COMMAND, "demo"]
    done = subprocess.run(words, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder, done.stdout


def test_the_demo_leaves_audio_and_a_picture(demo):
    folder, printed = demo
    lengths = [soundfile.info(path).frames for path in re.findall(r"(?m)^  (\S+\.wav)$", printed)]
    assert lengths[:3] == [132_300, 189_000, 94_500]
    assert list(folder.glob("tsmnet-demo/*.png"))
    assert "GPU-week" in printed
    assert re.search(r"saw:\n  a gain, .* over the whole run\n  In train: a gain", printed), printed


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_the_demo_stays_on_loopback(demo):
    calls = [line for line in (demo[0] / "trace").read_text().splitlines() if "AF_INET" in line]
    # Port 53: Ray looks up this machine's own name at the system's resolver.
    outside = [
        c for c in calls if not re.search(r'"(127\.[\d.]+|::1|::ffff:127\.[\d.]+)"|htons\(53\)', c)
    ]
    assert calls and not outside
