"""The loaders of published data, against a server of this test's own on the loopback address."""

import hashlib
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pytest

from benchmarks import fetch_data
from choicemodels import datasets
from choicemodels.datasets import _download

CONTENT = b"1,2,3\n" * 1000
FILE = _download.RemoteFile("owner/data/commit", "table.csv", hashlib.sha256(CONTENT).hexdigest())


@pytest.fixture(autouse=True)
def server(monkeypatch):
    """Serve ``server.files`` by name; ``server.cut`` ends each reply after that many bytes."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.requests.append(self.path)
            content = httpd.files.get(self.path.rpartition("/")[2])
            if content is None:
                return self.send_error(404)
            self.send_response(200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: httpd.cut])

        def log_message(self, *args):
            pass

    httpd = HTTPServer(("127.0.0.1", 0), Handler)
    httpd.files, httpd.requests, httpd.cut = {"table.csv": CONTENT}, [], None
    threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(_download, "_HOST", f"http://127.0.0.1:{httpd.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield httpd
    httpd.shutdown()
    httpd.server_close()


def test_a_file_is_downloaded_once(server, tmp_path):
    for _ in range(2):
        assert FILE.fetch(tmp_path / "new").read_bytes() == CONTENT
    assert server.requests == ["/owner/data/commit/table.csv"]


@pytest.mark.parametrize("fault", ["cut off", "corrupt", "absent"])
def test_a_bad_download_leaves_nothing_and_says_what_to_do(fault, server, tmp_path):
    server.cut = 100 if fault == "cut off" else None
    if fault != "cut off":
        server.files = {"table.csv": CONTENT.replace(b"3", b"4")} if fault == "corrupt" else {}
    with pytest.raises(OSError, match="download http://.*table.csv and save it as") as error:
        FILE.fetch(tmp_path)
    assert str(tmp_path / "table.csv") in str(error.value) and not list(tmp_path.iterdir())


def test_a_changed_local_file_is_refused_and_kept(server, tmp_path):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(OSError, match="not the published file"):
        FILE.fetch(tmp_path)
    assert (tmp_path / "table.csv").read_text() == "mine" and not server.requests


@pytest.mark.parametrize(
    "fetch, prepared",
    [
        (datasets.fetch_rust_buses, "rust_bus.csv"),
        (datasets.fetch_keane_wolpin, "keane_wolpin.csv"),
        (datasets.fetch_wholesale_clubs, "clubstore.csv"),
    ],
)
def test_the_originals_give_the_prepared_rows(
    fetch, prepared, server, tmp_path, reference_data, reference_path
):
    expected = reference_data(prepared)
    server.files = {path.name: path.read_bytes() for path in reference_path("raw").iterdir()}
    X, y = fetch(data_home=tmp_path)
    pd.testing.assert_frame_equal(X.join(y)[expected.columns], expected, check_dtype=False)
    if "size_transition" in X.attrs:
        counts = reference_data("clubstore_size_transition_counts.csv").to_numpy()[:, 1:]
        assert np.allclose(X.attrs["size_transition"], counts / counts.sum(axis=1, keepdims=True))


def test_the_command_writes_the_files_that_the_tests_read(tmp_path, reference_data, reference_path):
    shutil.copytree(reference_path("raw"), tmp_path / "raw")
    fetch_data.write_all(tmp_path)
    written = list(tmp_path.glob("*.csv"))
    assert len(written) >= 4
    for path in written:
        expected = reference_data(path.name)
        found = pd.read_csv(path)[expected.columns]
        pd.testing.assert_frame_equal(found, expected, check_dtype=False, check_exact=True)
