import gzip
import hashlib
import socket
import threading
import types
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pooch
import pytest

from abcg.io import download, transfer
from abcg.io.download import Unavailable, WrongChecksum

BODY = b"a,b\n" + b"1.5,2.5\n" * 500
SHA256 = hashlib.sha256(BODY).hexdigest()


class Handler(BaseHTTPRequestHandler):
    """The first part of the path says how to behave."""

    def do_GET(self):
        self.server.requests.append(self.path)
        behaviour = self.path.split("/")[1]
        attempt = len(self.server.requests)
        if behaviour.endswith("-once"):
            behaviour = behaviour.removesuffix("-once") if attempt == 1 else "whole"
        if behaviour in ("missing", "busy"):
            return self.send_error(404 if behaviour == "missing" else 503)
        if behaviour == "silent":
            return self.server.closing.wait()
        bodies = {
            "whole": BODY,
            "altered": BODY.replace(b"1.5", b"1.6"),
            "cut": BODY[:100],
            "stall": BODY[:100],
            "cut-in-a-line": BODY[:103],
            "cut-between-lines": BODY[: 100 + 8 * attempt],
            "packed": gzip.compress(BODY),
        }
        self.send_response(200)
        if behaviour == "packed":
            self.send_header("Content-Encoding", "gzip")
        if "unsized" not in self.path:
            self.send_header("Content-Length", str(len(BODY)))
        self.end_headers()
        if behaviour in ("trickle", "slow"):
            step = 1 if behaviour == "trickle" else 100
            with suppress(OSError):
                for start in range(0, len(BODY), step):
                    self.server.closing.wait(0.04)
                    self.wfile.write(BODY[start : start + step])
            return None
        self.wfile.write(bodies[behaviour])
        return self.server.closing.wait() if behaviour == "stall" else None

    def log_message(self, *args):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch.core, "time", types.SimpleNamespace(sleep=lambda seconds: None))
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.closing = [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(download, "ORIGIN", f"{server.url}/whole/origin")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.closing.set()
        server.shutdown()


@pytest.fixture
def fetch(server, tmp_path, monkeypatch):
    def fetch(mirror, timeout=10):
        monkeypatch.setenv("ABCG_DATA_MIRROR", str(mirror))
        return download.fetch("f.csv", tmp_path / "données 1", sha256=SHA256, timeout=timeout)

    return fetch


def test_a_verified_file_is_downloaded_once(server, fetch):
    assert fetch(f"{server.url}/whole/").read_bytes() == BODY
    assert fetch(f"{server.url}/missing").read_bytes() == BODY
    assert server.requests == ["/whole/f.csv"]


def test_the_origin_serves_when_no_mirror_is_set(server, fetch):
    assert fetch("").read_bytes() == BODY
    assert server.requests == ["/whole/origin/f.csv"]


def test_an_altered_copy_is_replaced(server, fetch):
    fetch(f"{server.url}/whole").write_bytes(b"edited")
    assert fetch(f"{server.url}/whole").read_bytes() == BODY


@pytest.mark.parametrize(
    ("behaviour", "timeout", "cause"),
    [
        ("missing", 10, "404"),
        ("busy", 10, "503"),
        ("cut", 10, "cut off"),
        ("cut-in-a-line/unsized", 10, "cut off"),
        ("cut-between-lines/unsized", 10, "cut off"),
        ("silent", 0.2, "stalled"),
        ("stall", 0.2, "stalled"),
        ("trickle", 0.2, "stalled"),
    ],
)
def test_a_failed_download_leaves_nothing(server, fetch, tmp_path, behaviour, timeout, cause):
    with pytest.raises(Unavailable, match=f"{cause}.*ABCG_DATA_MIRROR"):
        fetch(f"{server.url}/{behaviour}", timeout)
    assert not list(tmp_path.iterdir())
    assert not any("origin" in path for path in server.requests)


def test_nothing_listening_and_no_password_in_the_message(fetch):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(Unavailable, match="no connection") as caught:
            fetch(f"http://me:hidden@127.0.0.1:{reserved.getsockname()[1]}")
    assert "hidden" not in str(caught.value)


@pytest.mark.parametrize("behaviour", ["busy-once", "cut-once", "cut-once/unsized", "altered-once"])
def test_a_passing_fault_costs_one_more_request(server, fetch, behaviour, caplog, monkeypatch):
    monkeypatch.setattr(pooch.get_logger(), "handlers", [caplog.handler])
    assert fetch(f"{server.url}/{behaviour}").read_bytes() == BODY
    assert len(server.requests) == 2
    assert not caplog.text


def test_a_file_that_is_not_there_is_asked_for_once(server, fetch):
    with pytest.raises(Unavailable):
        fetch(f"{server.url}/missing")
    assert len(server.requests) == 1


def test_a_steady_download_may_take_many_times_the_time_out(server, fetch, monkeypatch):
    monkeypatch.setattr(transfer, "LEAST_PROGRESS", 50)
    assert fetch(f"{server.url}/slow", timeout=0.5).read_bytes() == BODY


def test_a_compressed_reply_is_unpacked(server, fetch):
    assert fetch(f"{server.url}/packed/unsized").read_bytes() == BODY


@pytest.mark.parametrize("behaviour", ["altered", "altered/unsized"])
def test_a_wrong_checksum_is_not_mere_unavailability(server, fetch, tmp_path, behaviour):
    with pytest.raises(WrongChecksum, match=SHA256) as caught:
        fetch(f"{server.url}/{behaviour}")
    assert not isinstance(caught.value, Unavailable)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("as_url", [False, True])
def test_a_folder_is_a_mirror(server, fetch, tmp_path, as_url):
    folder = tmp_path / "my mirror"
    folder.mkdir()
    mirror = folder.as_uri() if as_url else folder
    with pytest.raises(Unavailable, match="no such file"):
        fetch(mirror)
    (folder / "f.csv").write_bytes(BODY[:-1])
    with pytest.raises(WrongChecksum):
        fetch(mirror)
    (folder / "f.csv").write_bytes(BODY)
    assert fetch(mirror).read_bytes() == BODY
    assert not server.requests


def test_a_file_with_an_address_of_its_own_has_its_name_in_a_mirror(server, tmp_path, monkeypatch):
    pinned = {"sha256": SHA256, "url": f"{server.url}/whole/deep/observations.csv"}
    monkeypatch.setenv("ABCG_DATA_MIRROR", f"{server.url}/whole/mirror")
    assert download.fetch("cells.csv", tmp_path / "a", **pinned).read_bytes() == BODY
    monkeypatch.delenv("ABCG_DATA_MIRROR")
    assert download.fetch("cells.csv", tmp_path / "b", **pinned).read_bytes() == BODY
    assert server.requests == ["/whole/mirror/cells.csv", "/whole/deep/observations.csv"]
