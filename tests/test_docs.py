"""The README and the docs: their code runs, their links work, and their tables are current."""

import importlib
import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest
import typer
from PIL import Image

from experiments import pages
from psotrain.cli.main import main
from psotrain.image.files import SAMPLE

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
SMALL = {
    "autoencode": "--max-evals 40 --runs 1 --ratios 16 --methods pso-rank+guide",
    "bench": "--max-evals 70 --runs 2 --dim 2",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def pages_with(language):
    found = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def _in_a_folder_with_photographs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("psotrain.codec.tuning.TUNING_EVALS", 13)
    with Image.open(SAMPLE) as camera:
        for name in ("photo.jpg", "other.jpg"):
            camera.resize((80, 64)).save(name)


@pytest.mark.slow
@pages_with("python")
def test_python_blocks_run(page):
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})


def check_command(words):
    """Run a psotrain command on a small budget. The others are long, so check what they name."""
    match words:
        case ["psotrain", command, *rest] | ["torchrun", _, _, _, "-m", "psotrain", command, *rest]:
            assert main([command, *rest, *SMALL.get(command, "").split()]) == 0
        case ["python", "-m", "experiments.pages" | "tests.interface"]:
            assert importlib.util.find_spec(words[2])
        case ["python", "-m", module, *rest]:
            script = importlib.import_module(module.replace(".speed", ".speed.__main__"))
            app = script.PAPER.app() if hasattr(script, "PAPER") else script.app
            typer.main.get_command(app).make_context(module, rest)
        case ["make", target]:
            assert f"\n{target}:" in (ROOT / "Makefile").read_text()
        case ["pip", "install", what]:
            project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
            assert what in [".", *(f".[{extra}]" for extra in project["optional-dependencies"])]
        case _:
            assert words[0] == "torchrun", words
            runpy.run_path(str(ROOT / words[-1]), run_name="__main__")


@pytest.mark.slow
@pages_with("sh")
def test_shell_blocks_run(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        check_command(shlex.split(line, comments=True))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_generated_tables_are_those_of_the_committed_results():
    for path, text in pages.pages(draw=False).items():
        assert path.read_text("utf-8") == text, "run python -m experiments.pages"


def rows_of(text):
    """The rows of all tables, each as a dict from its table's headings to its cells."""
    for table in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        lines = [line.replace("**", "").split("|")[1:-1] for line in table.splitlines()]
        head, _, *rows = ([cell.strip() for cell in line] for line in lines)
        yield from (dict(zip(head, row, strict=True)) for row in rows)


def rows_named(name, page):
    rows = rows_of((ROOT / page).read_text("utf-8"))
    return [row for row in rows if re.fullmatch(rf"\[?{name}(].*)?", next(iter(row.values())))]


HEADLINES = {
    "A black box.*": ("black-boxes", r"friction \(held out\)"),
    "A small network.*": ("small-networks", "wave"),
    "A simulator in the loss.*": ("small-networks", "reach, in NumPy"),
    "A closed loop.*": ("loops", r"landing \(held out\)"),
    "A wide network.*": ("small-networks", "kinks, wide"),
}
PAPER = {
    "The default of .*": "auto",
    "The ensemble": "ensemble",
    "PSO-rank, with .*": "pso-rank",
    "PSO-rank alone, .*": r"pso-rank\+box",
    "BP": "bp",
    "PSO-BP": r"pso-bp \(C\)",
}


def test_each_figure_in_the_readmes_tables_is_that_of_its_cell_on_a_results_page():
    for name, (page, task) in HEADLINES.items():
        (quoted,), source = (
            rows_named(name, "README.md"),
            next(row for row in rows_named(task, f"docs/{page}.md") if "task" in row),
        )
        cells = [x for key, x in source.items() if x and key not in ("task", "lead")]
        ours, *theirs = (float(cell.split()[0]) for cell in cells[: 3 if "small" in page else None])
        assert [float(quoted["psotrain"]), float(quoted["The best specialist"])] == [
            ours,
            min(theirs),
        ]
    for name, method in PAPER.items():
        (quoted,) = rows_named(name, "README.md")
        runs = rows_named(method, "docs/papers/image-experiment.md")
        runs = [row for row in runs if row.get("loss") == "MSE"]
        lena, peppers = runs[0], runs[len(runs) // 2]
        assert [quoted["Lena"], quoted["Peppers"]] == [lena["1/4"], peppers["1/4"]]
        assert quoted["Evaluations"] == lena["evaluations"]
    figures = [x for x in rows_of(PAGES[0].read_text("utf-8")) if "Pages" not in x]
    assert len(figures) == len(HEADLINES) + len(PAPER)
