"""Sets measured figures beside published ones, and judges them."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from psotrain import stats
from psotrain.study.benchmarking import charts
from psotrain.study.benchmarking.analysis import SOLVED, Analysis
from psotrain.study.benchmarking.grid import errors_of
from psotrain.study.output.results import Row
from psotrain.study.output.tables import RECONSTRUCTED, Table

Published = dict[str, dict[str, float]]
"""Each function's figure for each algorithm."""

VERDICTS = ("reproduced", "better", "not reproduced")
LEGEND = (
    "Where a cell has two figures, they are published / measured. A figure that our copy of the "
    "paper has lost is left empty. A figure is *reproduced* if ours is within a factor of 3 of "
    "it, or both are below 1e-8. Where "
    "zero cannot be reached (an image's error, or a function with no known optimum), ours must be "
    "within 5%. Otherwise it is *better* if ours is lower, and *not reproduced* if higher. "
    + RECONSTRUCTED
)
"""A report has it at its end. The manual has it once."""


def published(text: str) -> Published:
    """Read a table with algorithms across and functions down. A lost cell is written `-`."""
    header, *lines = (line.split() for line in text.strip().splitlines())
    return {
        name: {a: float(cell) for a, cell in zip(header, cells, strict=True) if cell != "-"}
        for name, *cells in lines
    }


def verdict(measured: float, claimed: float, can_be_zero: bool = True) -> str:
    if can_be_zero:
        is_near = max(measured, claimed) < SOLVED or claimed / 3 <= measured <= claimed * 3
    else:
        is_near = abs(measured / claimed - 1) <= 0.05
    return VERDICTS[0 if is_near else 1 if measured < claimed else 2]


def tally(verdicts: Sequence[str]) -> str:
    counts = Counter(verdicts)
    return ", ".join(f"{counts[name]} {name}" for name in VERDICTS)


def mean(row: Row) -> float:
    return stats.summarise(errors_of(row)).mean


def deviation(row: Row) -> float:
    return stats.summarise(errors_of(row)).sd


def success_rate(row: Row) -> float:
    return 1 - row["evals_to_success"].count(None) / len(row["errors"])


def success_performance(row: Row) -> float:
    return stats.success_performance(row["evals_to_success"])


@dataclass(frozen=True)
class Results:
    """A script's rows, its name, and the folder that its pictures go to, if any."""

    rows: Sequence[Row]
    name: str
    pictures: Path | None

    def of(self, part: str, shifted: bool = False) -> Analysis:
        return Analysis([r for r in self.rows if (r["part"], r["shifted"]) == (part, shifted)])

    def curves(
        self, part: str, shifted: bool = False, columns: int = 4, generations: int | None = None
    ) -> str:
        file = f"{self.name}-{part}{'-moved' if shifted else ''}.png".lower().replace("_", "-")
        if self.pictures is not None:
            charts.draw_convergence(
                self.of(part, shifted), self.pictures / file, columns, 72, generations
            )
        return f"![Median error. Where there are bands, they lie between the quartiles]({file})"

    def verdicts(self, label: str, claims: Mapping[str, Published]) -> str:
        """Judge the rows with this label, in the parts that `claims` has a table for."""
        own = [row for row in self.rows if row["label"] == label and row["part"] in claims]
        moved = {(row["part"], row["function"]): mean(row) for row in own if row["shifted"]}
        lines, verdicts = [], []
        for row in (row for row in own if not row["shifted"]):
            part, name, runs = row["part"], row["function"], len(row["errors"])
            claim = claims[part][name].get(_claimant(row))
            can_be_zero = row["evals_to_success"] is not None
            verdicts.append("" if claim is None else verdict(mean(row), claim, can_be_zero))
            average, spread, median = stats.summarise(errors_of(row))
            figures = [claim, average, spread if runs > 1 else None, median]
            lines.append(
                [name, str(row["dim"]), str(runs), *map(_text, figures), verdicts[-1]]
                + ([_text(moved[part, name])] if moved else [])
            )
        header = ["function", "dim", "runs", "published mean", "mean", "SD", "median", "verdict"]
        table = Table(header + ["mean, optimum moved"] * bool(moved), lines).markdown()
        return f"`{label}`: {tally(verdicts)}.\n\n{table}"


def beside(
    analysis: Analysis, claims: Published | None = None, measure: Callable[[Row], float] = mean
) -> str:
    """Return a table of "published / measured", with each algorithm's number of runs."""

    def text(name: str, algorithm: str) -> str:
        row = analysis.cells[name, algorithm]
        if claims is None:
            return _text(measure(row))
        return f"{_text(claims[name].get(_claimant(row)))} / {_text(measure(row))}"

    lines = [[name, *(text(name, a) for a in analysis.algorithms)] for name in analysis.functions]
    runs = [str(len(analysis.errors(analysis.functions[0], a))) for a in analysis.algorithms]
    return Table(["function", *analysis.algorithms], [*lines, ["runs", *runs]]).markdown()


def verdict_grid(analysis: Analysis, claims: Published) -> str:
    """Return a verdict for every cell, where all the columns are the paper's own algorithm."""

    def judged(name: str, algorithm: str) -> str:
        row = analysis.cells[name, algorithm]
        return verdict(mean(row), claims[name][_claimant(row)])

    lines = [[name, *(judged(name, a) for a in analysis.algorithms)] for name in analysis.functions]
    return Table(["function", *analysis.algorithms], lines).markdown()


def friedman(analysis: Analysis) -> str:
    test = analysis.friedman()
    figures = f"Friedman's chi-square is {test.chi_square:.3f}, with p = {test.p:.3g}."
    return f"{figures}\n\n{analysis.post_hoc().markdown()}"


def pairwise(analysis: Analysis) -> str:
    legend = "Counts are wins / ties / losses over the functions, at the 5% level."
    return f"{legend}\n\n{analysis.pairwise().markdown()}"


def _claimant(row: Row) -> str:
    """What follows a comma in a label names a reading, which is held to the same claims."""
    return row["label"].split(",")[0]


def _text(figure: float | None) -> str:
    return "" if figure is None else f"{figure:.3g}"
