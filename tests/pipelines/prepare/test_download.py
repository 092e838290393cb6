import hashlib
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from pipelines.data.corpus import Corpus
from pipelines.prepare.source import download
from pipelines.prepare.source.download import Download, fetch
from pipelines.storage import storage_path
from tests.support.archives import vctk_files, zipped
from tsmnet.errors import TsmnetError

CONTENT = zipped(vctk_files())


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            if server.busy:
                status, pause = server.busy.pop(0)
                self.send_response(status)
                self.send_header("Retry-After", pause)
                return self.end_headers()
            start = int(self.headers["Range"][6:-1]) if server.has_ranges else 0
            server.starts.append(start)
            self.send_response(404 if "missing" in self.path else 206 if server.has_ranges else 200)
            self.send_header("Content-Length", str(len(CONTENT) - start))
            self.end_headers()
            return self.wfile.write(CONTENT[start : start + server.drops_after])

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.starts, server.has_ranges, server.drops_after = [], True, len(CONTENT)
        server.busy = []
        url = f"http://127.0.0.1:{server.server_port}/vctk.zip"
        server.file = Download(url, "sha256", hashlib.sha256(CONTENT).hexdigest())
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_a_dropped_download_is_resumed_and_then_prepared(tsmnet, server, tmp_path, monkeypatch):
    server.drops_after = 1 << 16
    monkeypatch.setitem(download.OFFICIAL, "vctk", server.file)
    for _ in range(2):
        tsmnet("prepare", "vctk", "download", tmp_path / "out")
    assert server.starts == list(range(0, len(CONTENT), 1 << 16)) and len(server.starts) > 1
    assert len(Corpus.open(storage_path(tmp_path / "out")).manifest) == 8


def test_a_server_without_ranges_starts_over(server, tmp_path):
    server.has_ranges = False
    (tmp_path / "vctk.zip.part").write_bytes(CONTENT[:100])
    assert fetch(server.file, tmp_path).read_bytes() == CONTENT


def test_a_wrong_checksum_and_a_missing_file_leave_no_archive(server, tmp_path):
    with pytest.raises(TsmnetError, match="checksum"):
        fetch(Download(server.file.url, "md5", "0"), tmp_path)
    with pytest.raises(TsmnetError, match="404"):
        fetch(Download(server.file.url.replace("vctk", "missing"), "md5", "0"), tmp_path)
    assert not list(tmp_path.glob("*.zip"))


def test_a_busy_server_is_given_the_time_that_it_asks_for(server, tmp_path, monkeypatch):
    pauses = []
    monkeypatch.setattr("tenacity.nap.time", type("Clock", (), {"sleep": pauses.append}))
    (tmp_path / "vctk.zip.part").write_bytes(CONTENT[:100])
    in_a_minute = formatdate(time.time() + 60, usegmt=True)
    server.busy = [(429, "soon"), *[(429, 7)] * 5, (503, in_a_minute)]
    assert fetch(server.file, tmp_path).read_bytes() == CONTENT
    assert pauses[:6] == [1, *[7] * 5] and 10 < pauses[6] <= 60 and server.starts == [100]
    server.busy = [(429, 7200)]
    with pytest.raises(TsmnetError, match=r"429.*a rerun in .* resumes it"):
        fetch(server.file, tmp_path / "other")
