import csv
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import psotrain
from psotrain.cli.main import main
from psotrain.study.benchmarking.bbob import Instance
from psotrain.study.benchmarking.cell import Cell
from psotrain.study.output.results import read_results

SMALL = "--functions sphere,ackley --algorithms pso,tpso --dim 2 --runs 4 --max-evals 900"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bench(line):
    return main(["bench", "--out", "out", *line.split()])


def test_rows_are_those_of_minimize_and_every_file_is_written(capsys):
    assert bench(f"{SMALL} --seed 3 --tolerance 0.05") == 0
    rows, f = read_results(Path("out"))[0], psotrain.functions.get("sphere", 2)
    result = psotrain.minimize(f, f.bounds, dim=2, algorithm="pso", runs=4, max_evals=900, seed=3)
    assert len(rows) == 4 and rows[0]["errors"] == result.run_losses.tolist()
    for losses, evals in zip(result.history.run_losses.T, rows[0]["evals_to_success"], strict=True):
        assert evals == next((30 * i for i, loss in enumerate(losses, 1) if loss <= 0.05), None)
    lines = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert [float(line["error"]) for line in lines] == [e for row in rows for e in row["errors"]]
    for text in (
        capsys.readouterr().out,
        *(Path("out", n).read_text() for n in ("report.md", "table.tex")),
    ):
        assert "tpso (C)" in text and "reconstruction" in text
    for picture in ("convergence.png", "boxplots.png", "ranks.png"):
        assert np.array(Image.open(Path("out", picture))).std() > 0


def test_it_resumes_and_refuses_other_settings(monkeypatch, capsys):
    ran, real = [], Cell.run

    def third_is_interrupted(cell, device):
        ran.append(cell)
        if len(ran) == 3:
            raise KeyboardInterrupt
        return real(cell, device)

    monkeypatch.setattr(Cell, "run", third_is_interrupted)
    assert bench(SMALL) == 130
    assert "interrupted; the finished cells are in out" in capsys.readouterr().err
    assert len(read_results(Path("out"))[0]) == 2
    assert bench(SMALL) == 0
    assert len(ran) == 5 and len(read_results(Path("out"))[0]) == 4
    stored = Path("out/results.json").read_bytes()
    assert bench(f"{SMALL} --seed 1") == 1
    assert "seed was 0, and is now 1" in capsys.readouterr().err
    assert main(["autoencode", "--out", "out"]) == 1
    assert Path("out/results.json").read_bytes() == stored


@pytest.mark.slow
def test_shift_names_the_algorithm_that_is_drawn_to_the_origin(capsys, no_pictures):
    line = (
        "--functions sphere --algorithms constriction,mpso-cis --dim 30 --runs 3 --max-evals 36000"
    )
    assert bench(f"{line} --shift") == 0
    assert "origin: mpso-cis." in capsys.readouterr().out
    assert "origin: mpso-cis." in Path("out/report.md").read_text()


def test_one_run_of_one_algorithm_on_a_function_with_negative_values(no_pictures):
    assert bench("--suite cec2008 --functions F7 --algorithms cso --runs 1 --max-evals 10") == 0
    (row,), _ = read_results(Path("out"))
    assert row["function"] == "cec2008/f7" and row["errors"][0] < 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--suite cec2006", "unknown suite"),
        ("--functions spere", "did you mean 'sphere'"),
        ("--algorithms pso,clspo", "did you mean 'clpso'"),
        ("--suite cec2005 --dim 20", "2, 10, 30 and 50"),
        ("--suite cec2005 --shift", "official shift"),
        ("--suite cec2005 --cec-data nowhere", "is not in nowhere"),
        ("--algorithms pso,fpso --particles 3", "particles for fpso"),
        ("--runs 0", "--runs"),
        ("--max-evals 1.5", "not a whole number"),
        ("--algorithms pso cso", "between commas"),
        ("--suite bbob --functions f25", "unknown function"),
        ("--suite bbob --dim 1", "2 to 40"),
        ("--functions math:fsum", "needs --bounds"),
        ("--functions math:fsum --bounds 5,1", "LOW,HIGH"),
        ("--functions nowhere:f --bounds 0,1", "No module named"),
        ("--functions math:pi --bounds 0,1", "math:pi is not a function"),
        ("--dim 1000000000", "has 8.0 GB"),
        ("--dim 100000 --rotate --runs 1", "has 8.0 GB"),
        ("--particles 100000", "has 8.0 GB"),
        ("--runs 1000000000", "has 8.0 GB"),
    ],
)
def test_bad_input_is_one_line_before_any_run(line, message, capsys, monkeypatch):
    monkeypatch.setattr("psotrain.support.memory._capacity", lambda device: 8e9)
    assert bench(line) != 0
    printed = capsys.readouterr().err
    assert message in printed and printed.count("\n") == 1 and not Path("out").exists()


def test_list_and_the_docs_grade_every_algorithm(capsys):
    assert main(["list"]) == 0
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line}
    reconstructed = {name for name in psotrain.list_algorithms() if "reconstructed" in lines[name]}
    assert reconstructed == {"flpso-qiw", "flexi-pso", "tpso", "ipso", "pso-ntve", "scatter-pso"}
    docs = (Path(__file__).parents[2] / "docs/algorithms.md").read_text()
    for name in psotrain.list_algorithms():
        row = next(line for line in docs.splitlines() if line.startswith(f"| `{name}` |"))
        assert f"| {lines[name].split()[1]}" in row


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


def test_one_more_algorithm_adds_its_cells(no_pictures, capsys):
    assert bench("--functions sphere --algorithms PSO --dim 2 --max-evals 1e2") == 0
    (first,), _ = read_results(Path("out"))
    assert bench("--functions sphere --algorithms pso,cso --dim 2 --max-evals 100") == 0
    assert read_results(Path("out"))[0][0] == first and "1 of 2 cells" in capsys.readouterr().err


def test_bbob_gives_the_errors_of_cocos_own_suite(capsys):
    import cocoex

    assert (
        bench(
            "--suite bbob --functions f1,f24 --algorithms cma-es --dim 2 --runs 2 --max-evals 500"
        )
        == 0
    )
    (solved, hard), _ = read_results(Path("out"))
    assert solved["targets"]["reached"][-1] == 1 > hard["targets"]["reached"][-1]
    assert solved["evals"] < 500 == hard["evals"] and "targets reached" in capsys.readouterr().out
    assert np.array(Image.open("out/targets.png")).std() > 0
    official = cocoex.Suite("bbob", "instances: 2", "dimensions: 2 function_indices: 24")[0]
    assert Instance("bbob/f24", 2, 2, 9)(np.ones((1, 2)))[0] == official(np.ones(2))


@pytest.mark.parametrize("name", ["mine.py:one", "mine:Many", "scipy.optimize:rosen"])
def test_a_function_of_your_own(name, no_pictures):
    Path("mine.py").write_text(
        "import numpy as np\n"
        "one = lambda x: np.sum((x - 1) ** 2)\n"
        "Many = lambda x: (x - 1).square().sum(dim=1)\n"
    )
    assert (
        bench(
            f"--functions {name} --bounds -2,2 --algorithms cma-es --dim 2 --runs 2 --max-evals 900"
        )
        == 0
    )
    (row,), _ = read_results(Path("out"))
    assert row["function"] == name and max(row["errors"]) < 1e-6


def test_a_function_that_has_changed_is_not_resumed(no_pictures, monkeypatch, capsys):
    line = "--functions mine.py:f --bounds 0,1 --algorithms pso --dim 2 --max-evals 30"
    for value, code in ((1, 0), (1, 0), (2, 1)):
        Path("mine.py").write_text(f"f = lambda x: x.sum() + {value}")
        assert bench(line) == code
    assert "the values of mine.py:f" in capsys.readouterr().err


def test_someones_own_report_is_kept(capsys):
    Path("out").mkdir()
    Path("out/report.md").write_text("# My thesis")
    assert bench(SMALL) == main(["autoencode", "--out", "out"]) == 1
    assert capsys.readouterr().err.count("report.md is not psotrain's") == 2
    assert [path.read_text() for path in Path("out").iterdir()] == ["# My thesis"]
