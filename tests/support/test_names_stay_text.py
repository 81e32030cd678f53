"""A name that a user supplies is never a formula, markup or a terminal's command."""

import csv
import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from PIL import Image

from psotrain.cli.main import main
from psotrain.study.output import plots
from psotrain.study.output.results import write_results
from psotrain.study.output.tables import Table, latex_text

NAMES = st.text("ab1 \\`*_[]()<>|&;~$#!%{}^=+-@:.\n\x1b", min_size=1, max_size=12)


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "\r=1"])
def test_no_cell_of_a_csv_is_a_formula(tmp_path, name):
    write_results(tmp_path, [{"name": name, "error": -1.5, "note": "a,=1\n=2"}], {})
    with open(tmp_path / "results.csv", newline="") as file:
        assert list(csv.reader(file))[1:] == [[f"'{name}", "-1.5", "a,=1\n=2"]]


@given(NAMES)
def test_a_markdown_parser_reads_a_cell_back_as_plain_text(name):
    parser = MarkdownIt().enable(["table", "strikethrough"])
    tokens = parser.parse(Table(["a", "b"], [[f"x{name}x", "1"]]).markdown())
    *_, cell, last = (token.children for token in tokens if token.type == "inline")
    spelled = name.replace("\n", r"\n").replace("\x1b", r"\x1b")
    assert [(c.type, c.content) for c in cell + last] == [("text", f"x{spelled}x"), ("text", "1")]


def test_a_table_spells_a_name_out():
    table = Table(["name"], [["=A1|*b*$%\x1b[31m"]])
    assert table.text().endswith(r"=A1|*b*$%\x1b[31m")
    assert r"=A1\textbar{}{*}b{*}\$\%\textbackslash{}x1b{[}31m \\" in table.latex("")


@given(NAMES)
def test_latex_keeps_no_special_character(name):
    escapes = r"\\[#$%&_{}]|\\text[a-z]+\{\}|\{[\[*]\}"
    assert not re.search(r"[\\#$%&_{}~^\[*\n]", re.sub(escapes, "", latex_text(name)))


@pytest.mark.parametrize("name", [r"$\nonsense$", r"\$\x$ $", "$$", "a\nb"])
def test_a_plot_draws_a_name_as_it_is(tmp_path, name):
    figure = Figure((2, 1))
    text = figure.text(0, 0, plots.label(name))
    assert text._preprocess_math(text.get_text()) == (name.replace("\n", r"\n"), False)
    plots.save(figure, tmp_path / "a.png")


def test_a_hostile_file_name_goes_through_every_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(matplotlib.rcParams, "text.usetex", True)  # As a user's own settings may.
    name = "=$\\x$ <b>[a](b)\x1b[2J\n.png"
    Image.fromarray(np.arange(1024, dtype=np.uint8).reshape(16, 16, 4)).save(name)
    short = ["--methods", "pso", "--ratios", "16", "--max-evals", "40", "--out", "out"]
    assert main(["autoencode", name, *short]) == 0
    assert main(["compress", name, "-o", "a.psoz", "--no-tune"]) == 0
    assert main(["decompress", "a.psoz", "-o", f"b{name}"]) == 0
    assert main(["decompress", name, "-o", "a.png"]) == main(["bench", "--functions", name]) == 1
    printed = "".join(capsys.readouterr())
    assert "\x1b" not in printed and printed.count(r"\x1b[2J\n.png") == 5
    html = MarkdownIt().render(Path("out/report.md").read_text())
    assert "<b>" not in html and "<a " not in html and "&lt;b&gt;[a](b)" in html
