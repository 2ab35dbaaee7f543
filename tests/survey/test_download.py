import hashlib
import os
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from side.errors import SideError
from side.survey.download import RemoteFile, fetch, registry

CONTENT = b"light curve\n" * 1000


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SIDE_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("side.survey.download.FIRST_PAUSE", 0.01)
    return tmp_path / "data" / "set"


def files_at(port):
    return [
        RemoteFile(f"set/{name}", hashlib.sha256(CONTENT).hexdigest(), f"http://127.0.0.1:{port}/{name}")
        for name in "ab"
    ]


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.asked.append(self.path)
            self.server.times.append(time.monotonic())
            fault = self.server.faults.pop(0) if self.server.faults else None
            if fault == "silence":
                return time.sleep(0.6)
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            self.server.starts.append(start)
            self.send_response(fault[0] if isinstance(fault, tuple) else 206 if start else 200)
            self.send_header("Content-Length", str(len(CONTENT) - start))
            if isinstance(fault, tuple):
                self.send_header("Retry-After", fault[1])
            self.end_headers()
            self.wfile.write(
                (self.server.second if self.path == "/b" else CONTENT)[start : 9000 if fault == "cut" else None]
            )

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.asked, server.second = [], CONTENT
        server.faults, server.starts, server.times = [], [], []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    ("faults", "starts"),
    [([(500, "0"), (503, "soon")], [0] * 4), (["silence"], [0, 0]), (["cut"], [0, 8192, 0]), ([(429, "1")], [0] * 3)],
)
def test_a_passing_fault_is_retried_from_where_it_stopped(server, monkeypatch, faults, starts):
    monkeypatch.setattr("side.survey.download.TIMEOUT", 0.1)
    server.faults = list(faults)
    assert [path.read_bytes() for path in fetch("set", files_at(server.server_port))] == [CONTENT] * 2
    assert server.starts == starts and (faults != [(429, "1")] or server.times[1] - server.times[0] >= 1)


@pytest.mark.parametrize(
    ("faults", "message", "asked"),
    [([(404, "0")], "HTTP 404", 1), ([(429, "3600")], "pause of 60 min", 1), ([(503, "0")] * 9, "HTTP 503", 6)],
)
def test_a_lasting_fault_ends_the_attempts(server, faults, message, asked):
    server.faults = list(faults)
    with pytest.raises(SideError, match=message):
        fetch("set", files_at(server.server_port))
    assert len(server.asked) == asked


def test_a_corrupt_transfer_leaves_nothing_and_the_next_try_continues(server, cache):
    files, server.second, message = files_at(server.server_port), CONTENT.upper(), "corrupt"
    with pytest.raises(SideError, match=message):
        fetch("set", files)
    assert [path.name for path in cache.iterdir()] == ["a"]
    server.second = CONTENT
    for _ in range(2):
        assert [path.read_bytes() for path in fetch("set", files)] == [CONTENT] * 2
    assert server.asked == ["/a", "/b", "/b"]


@pytest.mark.parametrize("silent", [False, True])
def test_without_a_network_it_says_where_the_files_go(cache, monkeypatch, silent):
    monkeypatch.setattr("side.survey.download.TIMEOUT", 0.05)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if silent:
            port.listen()
        with pytest.raises(SideError, match=f"put the files in {cache}.*SIDE_DATA_DIR.*survey=demo needs no files"):
            fetch("set", files_at(port.getsockname()[1]))


def test_the_data_folder_comes_first_and_is_checked(server, tmp_path, monkeypatch):
    (folder := tmp_path / "own" / "set").mkdir(parents=True)
    monkeypatch.setenv("SIDE_DATA_DIR", str(folder.parent))
    for name in "ab":
        (folder / name).write_bytes(CONTENT)
    assert fetch("set", files_at(server.server_port)) == [folder / "a", folder / "b"] and not server.asked
    (folder / "b").write_text("edited")
    with pytest.raises(SideError, match="set/b is missing or differs"):
        fetch("set", files_at(server.server_port))


def test_the_registry_lists_each_data_set():
    assert [len(registry(name)) for name in ("csp_dr3", "csp_tm22", "foundation")] == [135, 88, 159]


def test_a_test_that_does_not_ask_for_the_data_can_neither_see_nor_download_them():
    assert "SIDE_DATA_DIR" not in os.environ
    with pytest.raises(SideError, match=r"Could not download .*\(ProxyError\)"):
        fetch("foundation")
