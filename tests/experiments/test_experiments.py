"""Each script runs from start to end, in its quick form."""

import gzip
import importlib
import json
import logging

import numpy as np
import pytest
import torch
from PIL import Image

from experiments.common import peers
from experiments.common.claims import verdict
from psotrain.cli.shell import execute
from psotrain.study.output.results import read_results
from tests.helpers import CPU

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "name", ["reference_means", "pso_rank", "pso_ils", "mslpso", "pso_ws", "mpso_cis", "overview"]
)
def test_quick_form_writes_its_report(name, tmp_path, monkeypatch):
    if name != "mpso_cis":  # Drawing is most of the time, and all draw in the same way.
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    script = importlib.import_module(f"experiments.{name}")
    app = script.PAPER.app() if hasattr(script, "PAPER") else script.app
    assert execute(app, name, ["--quick", "--out", str(tmp_path)]) == 0
    rows, settings = read_results(tmp_path)
    assert settings["quick"] and len(rows) > 10
    assert all(row["function"] in (tmp_path / "report.md").read_text() for row in rows)


@pytest.fixture
def fashion(tmp_path):
    for part, count in (("train", 300), ("t10k", 40)):
        labels = np.arange(count, dtype=np.uint8) % 2
        images = np.tile(255 * labels[:, None, None], (1, 28, 28))
        for name, array in (("images-idx3-ubyte", images), ("labels-idx1-ubyte.gz", labels)):
            raw = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
            raw += array.tobytes()
            (tmp_path / f"{part}-{name}").write_bytes(gzip.compress(raw) if "gz" in name else raw)
    return tmp_path


def test_networks_experiment(fashion, monkeypatch):
    from experiments import networks

    monkeypatch.setattr(networks, "_ROWS_TO_TUNE_ON", 50)
    arguments = ["--quick", "--tasks", "hard tree", "--data", str(fashion), "--out", str(fashion)]
    assert execute(networks.app, "networks", arguments) == 0
    assert [row["method"] for row in read_results(fashion)[0]] == list(networks.METHODS)


def test_training_experiment(fashion, tmp_path):
    from experiments import training

    arguments = ["--quick", "--tasks", "fashion-error-rate,digits"]
    arguments += ["--fashion-folder", str(fashion), "--out", str(tmp_path)]
    assert execute(training.app, "training", arguments) == 0
    rows = read_results(tmp_path)[0]
    assert [row["task"][0] for row in rows] == list("ffffdddd") and rows[4]["score"] > 60


def test_policies_experiment(tmp_path):
    from experiments import policies

    words = ["--quick", "--environments", "Acrobot-v1", "--methods", "psotrain", "--out"]
    assert execute(policies.app, "policies", [*words, str(tmp_path)]) == 0
    assert 10_000 < read_results(tmp_path)[0][0]["curve"][-1][0] <= 15_000


def test_loops_experiment(tmp_path, capsys):
    from experiments import loops

    methods = ["evolve", "evolution strategy", "gradient"]
    words = ["--quick", "--tasks", "tour", "--methods", ",".join(methods), "--out", str(tmp_path)]
    assert execute(loops.app, "loops", words) == 0
    rows = read_results(tmp_path)[0]
    assert [row["method"] for row in rows] == methods and (tmp_path / "loops.png").exists()
    assert all(row["cost"] < row["curve"][0][1] and row["curve"][-1][0] <= 2000 for row in rows)
    assert f"| tour | {rows[0]['cost']:#.3g} (" in capsys.readouterr().out


def test_estimators_experiment(tmp_path, monkeypatch):
    from experiments import estimators

    monkeypatch.setattr(estimators, "TASKS", dict(list(estimators.TASKS.items())[4:6]))
    assert execute(estimators.app, "estimators", ["--quick", "--out", str(tmp_path)]) == 0
    assert len(read_results(tmp_path)[0]) == 9


def test_opaque_and_planning_experiments(tmp_path, capsys, monkeypatch):
    from experiments import opaque, planning

    monkeypatch.setattr("psotrain.nn.baselines.training._NOISES", (0.1,))
    monkeypatch.setattr("psotrain.nn.baselines.tuning._MAX_STEPS", 3)
    words = ["--quick", "--tasks", "shortest path, per row", "--out", str(tmp_path / "a")]
    assert execute(opaque.app, "opaque", words) == 0
    assert [row["method"] for row in read_results(tmp_path / "a")[0]] == list(opaque.METHODS)
    monkeypatch.setattr(planning, "CHOICE_TASKS", dict(list(planning.CHOICE_TASKS.items())[:1]))
    monkeypatch.setattr(planning, "PART_TASKS", planning.CHOICE_TASKS)
    assert execute(planning.app, "planning", ["--quick", "--out", str(tmp_path / "b")]) == 0
    shown = capsys.readouterr().out
    assert "| digits-signs | guide=False |" in shown and " of 2 |" in shown


def test_black_box_and_small_network_experiments(tmp_path):
    from experiments import black_boxes, small_networks

    boxes = ["--tasks", "mesh,crossbar", "--methods", "psotrain,SPSA,pycma,least_squares"]
    assert execute(black_boxes.app, "", [*boxes, "--quick", "--out", str(tmp_path / "a")]) == 0
    rows = read_results(tmp_path / "a")[0]
    assert len(rows) == 8 and all(row["curve"][0][-1] == 100 for row in rows)
    assert (
        execute(
            small_networks.app, "", ["--tasks", "wave", "--quick", "--out", str(tmp_path / "b")]
        )
        == 0
    )
    assert [row["method"] for row in read_results(tmp_path / "b")[0]] == [*small_networks.METHODS]


def test_bbob_experiment(tmp_path, monkeypatch):
    from experiments import bbob

    monkeypatch.setattr(bbob, "DIMS", (10,))
    assert execute(bbob.app, "bbob", ["--quick", "--out", str(tmp_path)]) == 0
    assert {row["evals"] for row in read_results(tmp_path)[0]} == {40}
    assert all(name in (tmp_path / "report.md").read_text() for name in bbob.METHODS | bbob.PARTS)


def test_the_best_setting_of_a_rival_is_never_at_the_edge_of_its_grid():
    from experiments.common.rivals import best_on_grid

    found = best_on_grid(lambda x: abs(x["a"] - 80) + abs(x["b"] - 0.1), {"a": 1, "b": 1})
    assert found == pytest.approx({"a": 81, "b": 1 / 9})


def test_speed_benchmark_without_its_peers(capsys, monkeypatch, tmp_path):
    from experiments.speed import models
    from experiments.speed.__main__ import app

    monkeypatch.setattr("experiments.speed.generations.GENERATIONS", 2)
    monkeypatch.setattr(models, "MODELS", {"class": (models.AsAClass, 1)})
    flags = ["--rounds", "1", "--no-peers", "--out", str(tmp_path)]
    assert execute(app, "speed", ["--parts", "models,generation", *flags]) == 0
    assert "| class |" in capsys.readouterr().out
    models_, generation = json.loads((tmp_path / "results.json").read_text())["results"]
    _, _, plain, ours, ratio = models_["cells"][0]
    assert ratio == plain / ours and generation["cells"][0][1] > 0


def test_the_check_of_a_device_finds_a_wrong_result(capsys, monkeypatch):
    from experiments import devices

    def drifting(device):
        turns.append(device)
        return lambda: torch.tensor(float(len(turns)))

    turns, every = [], devices._checks
    monkeypatch.setattr(devices, "_checks", lambda *x: [*every(*x), ("drifting", drifting)])
    assert execute(devices.app, "devices", ["--device", "cpu", "--size", "2", "--no-compile"]) == 1
    printed = capsys.readouterr()
    assert printed.err.endswith("CPU: drifting\n") and printed.out.count(" ok ") > 30


def test_a_generation_of_pso_rank_takes_at_most_sixty_operations():
    from tests.experiments.operations import count_operations

    assert 30 < count_operations(CPU, algorithm="pso-rank", readout="search") <= 60


@pytest.mark.parametrize(
    ("measured", "claimed", "expected"),
    [
        (2.9, 1, "reproduced"),
        (3.1, 1, "not reproduced"),
        (0.3, 1, "better"),
        (1e-9, 0, "reproduced"),
        (1e-7, 0, "not reproduced"),
    ],
)
def test_the_rule_for_a_verdict(measured, claimed, expected):
    assert verdict(measured, claimed) == expected


def test_the_rule_where_zero_is_out_of_reach():
    found = [verdict(ours, 100, can_be_zero=False) for ours in (104, 106, 94)]
    assert found == ["reproduced", "not reproduced", "better"]
    assert verdict(-1000, -1500, can_be_zero=False) == "not reproduced"


@pytest.mark.parametrize("hidden", [None, "AVIF"])
def test_rate_distortion_interpolates_jpeg_to_our_size(hidden, tmp_path, monkeypatch, capsys):
    from experiments import rate_distortion

    monkeypatch.setattr("psotrain.codec.tuning.TUNING_EVALS", 13)
    kinds = {end: kind for end, kind in Image.registered_extensions().items() if kind != hidden}
    monkeypatch.setattr(Image, "registered_extensions", lambda: kinds)
    assert execute(rate_distortion.app, "rate", ["--quick", "--out", str(tmp_path)]) == 0
    said = capsys.readouterr()
    assert ("| AVIF |" in said.out) == ("AVIF" in kinds.values())
    assert ("cannot write it: AVIF" in said.err) == ("AVIF" not in kinds.values())
    assert (tmp_path / "rate-ssim.png").exists()
    points = [(codec, 0.35, 0.4, 33) for codec in rate_distortion.OURS]
    points += [("JPEG", 10, 0.2, 28), ("JPEG", 50, 0.8, 34), ("WebP", 10, 0.5, 35)]
    points += [("AVIF", 10, 0.2, 31), ("AVIF", 50, 0.8, 37)]  # As stored with a newer Pillow.
    keys = ("codec", "setting", "bpp", "psnr")
    rows = [dict(zip(keys, point, strict=True), image="a", ssim=0.5) for point in points]
    text = rate_distortion.tables(rows, None)
    assert "| psoz | +2.00 |" in text and "| WebP |  |" in text and "| AVIF | +3.00 |" in text


def test_pyswarms_leaves_no_log_file_and_no_logging_behind(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before = logging.root.level, logging.root.handlers[:]
    peers.pyswarms_rastrigin(runs=2, dim=2, particles=4, generations=2)()
    assert (logging.root.level, logging.root.handlers) == before
    assert not list(tmp_path.iterdir())
