"""Downloading, reading and binarising images."""

import gzip
import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import torch
from workspace import idx_bytes

from aisle.data.dataset import Dataset
from aisle.data.images import FILES, ImageSet, load_images
from aisle.errors import InputError

CONTENT = idx_bytes(500)


@pytest.fixture
def mirrors(tmp_path, monkeypatch):
    """Builds an image set whose mirrors behave as named: good, cut, wrong or absent."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append(self.path)
            body = gzip.compress(idx_bytes(500, seed=9) if "wrong" in self.path else CONTENT)
            self.send_response(404 if "absent" in self.path else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[: len(body) // 2] if "cut" in self.path else body)

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

        def image_set(*kinds):
            urls = tuple(f"http://127.0.0.1:{server.server_port}/{kind}/" for kind in kinds)
            return ImageSet("digits", urls, (hashlib.sha256(CONTENT).hexdigest(),) * 2)

        image_set.requests = requests
        yield image_set
        server.shutdown()


@pytest.mark.parametrize(
    ("kind", "cause"), [("cut", "Connection broken"), ("wrong", "checksum"), ("absent", "404")]
)
def test_a_bad_download_leaves_no_file(mirrors, tmp_path, kind, cause):
    with pytest.raises(InputError, match=rf"\.gz: .*{cause}.*data.folder"):
        load_images(mirrors(kind))
    assert not list(tmp_path.rglob("*ubyte*"))


def test_files_are_fetched_once_from_the_first_good_mirror(mirrors, tmp_path):
    assert load_images(mirrors("cut", "good")).train.shape == (100, 36)
    load_images(mirrors("good"))
    assert len(mirrors.requests) == 4
    (tmp_path / "aisle/digits" / FILES[0]).write_bytes(b"spoiled")
    load_images(mirrors("good"))
    assert len(mirrors.requests) == 5


def test_the_blank_border_of_grey_images_is_not_binary():
    grey = torch.tensor([[0.0, 0.3], [0.0, 0.8]])
    assert not Dataset(grey, image_shape=(1, 2)).summary.binary.any()
    assert Dataset(grey.round(), image_shape=(1, 2)).summary.binary.all()


def test_a_folder_and_each_binarisation(mirrors, tmp_path):
    (tmp_path / FILES[0]).write_bytes(CONTENT)
    (tmp_path / f"{FILES[1]}.gz").write_bytes(gzip.compress(CONTENT))
    sets = {
        how: load_images(mirrors(), folder=str(tmp_path), binarisation=how)
        for how in ("none", "dynamic", "static", "threshold")
    }
    grey = sets["none"].test
    assert grey.unique().tolist() == pytest.approx([10 / 255, 240 / 255])
    assert torch.equal(sets["threshold"].test, grey.round())
    assert torch.equal(sets["dynamic"].test, sets["static"].test)
    assert sets["static"].test[grey < 0.5].mean() == pytest.approx(10 / 255, abs=0.005)
    assert sets["dynamic"].binarise_afresh and torch.equal(
        sets["dynamic"].train, sets["none"].train
    )
    (tmp_path / FILES[0]).write_bytes(CONTENT[:-1])
    with pytest.raises(InputError, match="not a whole IDX"):
        load_images(mirrors(), folder=str(tmp_path))
