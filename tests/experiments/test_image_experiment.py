import hashlib
import http.server
import io
import threading

import numpy as np
import pytest
from PIL import Image

from experiments import image_compression
from experiments.common import paper_images
from psotrain.cli.shell import execute
from psotrain.study.output.results import read_results

pytestmark = pytest.mark.slow


def run(*arguments):
    return execute(image_compression.app, "experiment", [str(a) for a in arguments])


@pytest.fixture
def served(monkeypatch):
    """Stand-ins for both images on a loopback server, as {path: bytes}."""
    files = {}
    for seed, name in enumerate(paper_images.PINNED):
        pixels = np.random.default_rng(seed).integers(256, size=(24, 24), dtype=np.uint8)
        Image.fromarray(pixels).save(tiff := io.BytesIO(), "TIFF")
        files[f"/{paper_images.PINNED[name]}"] = tiff.getvalue()
        monkeypatch.setitem(paper_images.PIXEL_SHA256, name, hashlib.sha256(pixels).hexdigest())

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200 if self.path in files else 404)
            self.end_headers()
            self.wfile.write(files.get(self.path, b""))

        def log_message(self, *args):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setattr(paper_images, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield files
        server.shutdown()


def test_download_states_the_rights_and_the_run_resumes(served, tmp_path, capsys):
    common = "--images", tmp_path / "images", "--quick", "--methods", "pso-rank", "--out", tmp_path
    common += ("--further-seeds", 0, "--parts", "paper")
    assert run(*common, "--download", "--ratios", "16") == 0
    printed = capsys.readouterr()
    assert "in copyright" in printed.err and "103.42 / 4.56" in printed.out
    first = read_results(tmp_path)[0]
    assert len({(row["train"], row["test"]) for row in first}) == 4
    assert run(*common, "--ratios", "16,8") == 0
    assert read_results(tmp_path)[0][:4] == first and capsys.readouterr().err.count("\n") == 4
    assert run(*common, "--free") == 1
    assert "other settings" in capsys.readouterr().err


def test_further_rows_train_on_the_mae_and_with_the_other_algorithms(served, tmp_path, capsys):
    common = "--images", tmp_path, "--download", "--quick", "--methods", "pso-rank"
    assert run(*common, "--ratios", "16", "--out", tmp_path) == 0
    rows = {(row["method"], row["loss"]): row["mae"] for row in read_results(tmp_path)[0]}
    assert {method for method, _ in rows} >= {"pso-ils", "mslpso", "pso-ws", "mpso-cis"}
    assert rows["pso-rank", "mae"] != rows["pso-rank", "mse"]
    printed = capsys.readouterr().out
    assert "verdict |" not in printed and "This is a quick run" in printed
    assert "(lena-to-lena/details.png)" in printed and "| 1-bit | 2-bit | 4-bit |" in printed


@pytest.mark.parametrize(("fault", "message"), [("swapped", "hash"), ("gone", "404")])
def test_a_bad_download_leaves_no_file(served, tmp_path, fault, message):
    lena, peppers = served
    if fault == "swapped":
        served[lena] = served[peppers]
    else:
        del served[lena]
    with pytest.raises(ValueError, match=message):
        paper_images.download("lena", tmp_path)
    assert not list(tmp_path.iterdir())


def test_without_the_images_it_says_what_to_do(tmp_path, capsys):
    assert run("--images", tmp_path) == 1
    message = capsys.readouterr().err
    assert "--download" in message and "--free" in message and message.count("\n") == 1


def test_the_pinned_hashes_are_those_of_the_real_images(reference_data):
    means = [
        paper_images.load(n, reference_data / "images").pixels.mean() for n in ("lena", "peppers")
    ]
    assert means == pytest.approx([124.047, 120.216], abs=1e-3)
