import hashlib
import threading
import zipfile
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from corpora_for_tests import demo_rows

from torch_ldcrf import LDCRFError
from torch_ldcrf.data.files.corpora import DOWNLOADS, Download, corpus_file


@pytest.fixture
def served(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "c.zip", "w") as archive:
        archive.writestr("conll2000/train.txt", "a DT B-NP\n")
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.delenv("LDCRF_DATA", raising=False)
    monkeypatch.setenv("LDCRF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield Download(
        f"http://127.0.0.1:{server.server_port}/c.zip",
        hashlib.sha256((tmp_path / "c.zip").read_bytes()).hexdigest(),
    )
    server.shutdown()
    server.server_close()


def test_a_corpus_is_downloaded_once(served, tmp_path, monkeypatch):
    monkeypatch.setitem(DOWNLOADS, "conll2000.zip", served)
    assert corpus_file("conll2000", "train.txt").read_text() == "a DT B-NP\n"
    (tmp_path / "c.zip").unlink()
    assert corpus_file("conll2000", "train.txt").is_file()


def test_a_failed_download_is_tried_again(served, tmp_path, monkeypatch):
    monkeypatch.setitem(DOWNLOADS, "conll2000.zip", served)
    away = (tmp_path / "c.zip").rename(tmp_path / "away")
    monkeypatch.setattr("time.sleep", lambda _: away.rename(tmp_path / "c.zip"))
    assert corpus_file("conll2000", "train.txt").read_text() == "a DT B-NP\n"


def test_a_wrong_checksum_is_refused(served, monkeypatch):
    monkeypatch.setattr("time.sleep", lambda _: None)
    monkeypatch.setitem(DOWNLOADS, "conll2000.zip", served._replace(sha256="0" * 64))
    with pytest.raises(LDCRFError, match="checksum"):
        corpus_file("conll2000", "train.txt")


def test_the_demo_has_300_distinct_sentences():
    assert len({str(row) for split in ("train", "dev", "test") for row in demo_rows(split)}) >= 300
