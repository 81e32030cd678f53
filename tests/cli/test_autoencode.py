import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from psotrain.cli.main import main
from psotrain.image import trials
from psotrain.image.files import SAMPLE
from psotrain.study.output.results import read_results


@pytest.fixture(autouse=True)
def _in_a_folder_with_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Image.open(SAMPLE) as camera:
        camera.crop((200, 100, 275, 150)).save("a.png")
        camera.crop((100, 300, 140, 333)).save("b.png")


def autoencode(line):
    return main(["autoencode", "--out", "out", *line.split()])


@pytest.mark.slow
@pytest.mark.parametrize(("images", "loss"), [("a.png", "mse"), ("a.png b.png", "mae")])
def test_reported_errors_are_those_of_the_restored_files(images, loss, capsys):
    assert autoencode(f"{images} --loss {loss} --ratios 1/16 --max-evals 90 --runs 2 --seed 3") == 0
    stored = json.loads(Path("out/results.json").read_text())
    assert stored["format"] == 1 and len(stored["results"]) == 14
    original = np.array(Image.open(images.split()[-1]), dtype=float)
    for row in stored["results"]:
        difference = np.array(Image.open(Path("out", row["restored"]))) - original
        assert row["mse"] == pytest.approx((difference**2).mean())
        assert row["mae"] == pytest.approx(abs(difference).mean())
        assert row["seed"] in (3, 4) and row["evals"] <= 90 and row["floor_mse"] < row["mse"]
    table = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert [float(line["mse"]) for line in table] == [row["mse"] for row in stored["results"]]
    for picture in ("sheet.png", "curves-seconds.png", "curves-evals.png"):
        assert picture in Path("out/report.md").read_text()
        assert np.array(Image.open(Path("out", picture))).std() > 0
    header = capsys.readouterr().out.splitlines()[0].split()
    assert header == ["method", "ratio", "MSE", "MAE", "PSNR", "floor", "evaluations", "seconds"]


@pytest.mark.slow
@pytest.mark.parametrize("size", [(1, 1), (30, 1), (16, 16)])
def test_tiny_and_flat_images_are_restored_exactly(size):
    Image.new("RGB", size, (90, 20, 200)).save("flat.png")
    assert autoencode("flat.png --ratios 4 --methods pso-rank+readout,pso,bp --max-evals 330") == 0
    row = read_results(Path("out"))[0][0]
    assert (row["mse"], row["psnr"]) == (0, None)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("missing.png", "missing.png: No such file"),
        ("a.png text.png", "text.png: it is not an image"),
        ("cut.png", "cut.png: image file is truncated"),
        (".", "Is a directory"),
        ("--methods bp,pso-rnak", "did you mean 'pso-rank'?"),
        ("--methods ,", "--methods is empty"),
        ("--ratios 4,3", "ratio 3"),
        ("--ratios 4 8", "between commas"),
        ("--bits 0", "from 1 to 16"),
        ("--runs 1e12", "GB of memory"),
        ("--ratios 0", "ratio 0"),
        ("--ratios four", "ratio 'four'"),
        ("--loss huber", "unknown loss"),
        ("--device cuda:99", "device 'cuda:99' is not available"),
        ("--device meta", "device 'meta' is not available"),
        ("--max-evals 0", "--max-evals"),
        ("--max-evals 1", "max_evals for bp"),
        ("--out a.png", "it is a file"),
        ("--colour", "No such option"),
    ],
)
def test_bad_input_is_one_line_before_any_training(line, message, capsys, monkeypatch):
    monkeypatch.setattr(trials, "run_trial", lambda *a: pytest.fail("training began"))
    Path("text.png").write_text("words")
    Path("cut.png").write_bytes(Path("a.png").read_bytes()[:400])
    assert autoencode(line) != 0
    printed = capsys.readouterr()
    assert message in printed.err and printed.err.count("\n") == 1 and not printed.out
    assert not Path("out").exists()


def test_an_interruption_keeps_what_is_finished(monkeypatch, capsys):
    def second_is_interrupted(train, test, method, *rest, real=trials.run_trial):
        if method.name == "bp":
            raise KeyboardInterrupt
        return real(train, test, method, *rest)

    monkeypatch.setattr(trials, "run_trial", second_is_interrupted)
    assert autoencode("a.png --methods pso,bp --max-evals 60") == 130
    assert capsys.readouterr().err.endswith("interrupted; 1 of 6 runs are in out\n")
    assert [row["method"] for row in read_results(Path("out"))[0]] == ["pso"]


def test_help_does_not_load_torch():
    command = [sys.executable, "-X", "importtime", "-m", "psotrain", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "autoencode" in done.stdout
    assert "torch" not in done.stderr and "numpy" not in done.stderr


@pytest.mark.slow
def test_bits_give_few_levels_with_their_rates_and_a_rerun_leaves_no_stale_file():
    line = "a.png --ratios 64 --methods pso-rank+guide,ste,adam --max-evals 100"
    assert autoencode(f"{line} --bits 1,2") == 0
    rows = read_results(Path("out"))[0]
    for row in rows:
        whole_blocks = np.array(Image.open(Path("out", row["restored"])))[:48, :72]
        blocks = whole_blocks.reshape(6, 8, 9, 8).swapaxes(1, 2).reshape(-1, 64)
        assert 1 < len(np.unique(blocks, axis=0)) <= 2 ** row["bits"]
        assert 0 < row["entropy_bpp"] <= row["bpp"] == row["bits"] * 70 / (75 * 50)
    assert len(rows) == 6 and "rate.png" in Path("out/report.md").read_text()
    Path("out/restored/mine.png").touch()
    assert autoencode("a.png --ratios 16 --methods pso --max-evals 1e2") == 0
    left = {path.name for path in Path("out/restored").iterdir()}
    assert left == {"mine.png", "pso-ratio16-seed0.png"} and not Path("out/rate.png").exists()
