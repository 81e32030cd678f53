"""What `compare` returns: its table, its curves and its files."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from psotrain.study.methods import Method
from psotrain.study.output.folder import check_overwrite
from psotrain.study.output.results import Row, write_results
from psotrain.study.output.tables import Table, markdown_text, marked
from psotrain.support.files import prepare_folder, write_text
from psotrain.swarm.result import History

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOSSES = {"training loss": "loss", "validation loss": "validation_loss", "test loss": "test_loss"}
_FIGURES = _LOSSES | {"metric": "metric", "test metric": "test_metric"}
_COSTS = {"forward passes": ("evals", ",.0f"), "seconds": ("seconds", ".1f")}
_CURVE_POINTS = 200


@dataclass(frozen=True, eq=False)
class Comparison:
    """What `compare` returns. Printing it gives the table, and what each method had.

    Attributes:
        rows: One dict for each run, with `method`, `ran` (its full name), `seed`, `loss`, `evals`
            and `seconds`. Where they apply, it has `validation_loss`, `test_loss`, `metric`,
            `test_metric`, and what was tuned: `learning_rate`, `momentum`, `window`, `noise`,
            `inputs` and `batch_size`.
        notes: What the table needs said beside it, such as that backprop does not apply.
        weights: Each run's `state_dict`, on the CPU, as `weights[method][seed]`.
        curves: Each run's "training" and "validation" curves, as `curves[method][seed]`. A curve
            has lists of `evals`, `seconds` and `loss`.
    """

    rows: list[Row]
    notes: list[str]
    weights: dict[str, dict[int, dict[str, Tensor]]] = field(repr=False)
    curves: dict[str, dict[int, dict[str, Row]]] = field(repr=False)
    _shown: dict[str, str] = field(repr=False)
    _settings: Row = field(repr=False)

    def __str__(self) -> str:
        return "\n".join([self._table().text(), *self._legend(), *self.notes])

    def _repr_markdown_(self) -> str:
        words = map(markdown_text, [*self._legend(), *self.notes])
        return "\n\n".join([self._table().markdown(), *words])

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (histories := state.pop("_histories", None)) is not None:  # From 0.3.0 or before.
            runs = {name: iter(each) for name, each in histories.items()}
            state |= {"weights": {}, "curves": {name: {} for name in runs}}
            state["_shown"] = {name: marked(name, Method(name).is_reconstructed) for name in runs}
            for row in state["rows"]:
                found = {"training": training_curve(next(runs[row["method"]]))}
                state["curves"][row["method"]][row["seed"]] = found
        vars(self).update(state)

    def plot(self) -> "Figure":
        """Return a figure of the training and the validation loss, against seconds and passes."""
        from psotrain.study.output import plots

        every = [run for runs in self.curves.values() for run in runs.values()]
        kinds = ["training", *["validation"] * any("validation" in run for run in every)]
        figure, axes = plots.panels(2 * len(kinds), 2, (5.5, 3.8))
        for panel, (kind, against) in zip(axes, product(kinds, ("seconds", "evals")), strict=True):
            lowest = min((min(run[kind]["loss"]) for run in every if kind in run), default=0)
            panel.set(xscale="log", yscale="log" if lowest > 0 else "linear", ylabel=f"{kind} loss")
            panel.set_xlabel("forward passes" if against == "evals" else against)
            for index, (name, runs) in enumerate(self.curves.items()):
                if found := [run[kind] for run in runs.values() if kind in run]:
                    lines = [(curve[against], curve["loss"]) for curve in found]
                    plots.draw_runs(panel, lines, self._shown[name], index)
        plots.add_legend(figure)
        return figure

    def save(self, folder: str | os.PathLike[str], *, plot_format: str = "png") -> None:
        """Write `report.md`, `curves.png`, `table.tex`, `results.json` and `results.csv`.

        Args:
            folder: Where to. The curves' data are in `results.json`.
            plot_format: "pdf" or "svg" saves the curves in that format too.
        """
        from psotrain.study.output import plots

        check_overwrite(folder := Path(folder), "compare", ["curves.png", "table.tex"])
        with plots.also_as(plot_format):
            prepare_folder(folder)
            rows = [row | {"curves": self.curves[row["method"]][row["seed"]]} for row in self.rows]
            settings = {"command": "compare", **self._settings, "notes": self.notes}
            write_results(folder, rows, settings, self.rows)
            plots.save(self.plot(), folder / "curves.png")
        caption = " ".join([*self._legend(), "The lowest loss is in bold."])
        write_text(folder / "table.tex", self._table().latex(caption))
        picture = "![Median losses, with a band between the quartiles](curves.png)"
        write_text(folder / "report.md", f"# Comparison\n\n{self._repr_markdown_()}\n\n{picture}\n")

    def _values(self, method: str, key: str) -> list[float]:
        return [row[key] for row in self.rows if row["method"] == method]

    def _has(self, columns: dict[str, str]) -> dict[str, str]:
        return {k: key for k, key in columns.items() if key in (self.rows or [{"loss": 0}])[0]}

    def _legend(self) -> list[str]:
        if (
            not self.rows
            or (seeds := len(self._values(first := self.rows[0]["method"], "seed"))) < 2
        ):
            return []
        test = f" p is that of a paired t-test against {self._shown[first]}, on the {self._tested}."
        has_rivals = len(self.rows) > seeds
        return [f"Medians of {seeds} seeds, with the SD in brackets.{test * has_rivals}"]

    @property
    def _tested(self) -> str:
        return list(self._has(_LOSSES))[-1]

    def _table(self) -> Table:
        figures, lines, bold = self._has(_FIGURES), [], set()
        has_test = "t-test" in "".join(self._legend())
        for name, shown in self._shown.items():
            if not self._values(name, "seed"):
                lines.append([shown, *["n/a"] * (len(figures) + 2), *[""] * has_test])
                continue
            cells = [_with_spread(self._values(name, key)) for key in figures.values()]
            cells += [format(np.median(self._values(name, k)), s) for k, s in _COSTS.values()]
            lines.append([shown, *cells, *[self._p(name)] * has_test])
        for column, key in enumerate(self._has(_LOSSES).values(), start=1):
            medians = [np.median(self._values(name, key) or [math.inf]) for name in self._shown]
            bold |= {(row, column) for row, x in enumerate(medians) if x == min(medians) < math.inf}
        return Table(["method", *figures, *_COSTS, *["p"] * has_test], lines, bold=bold)

    def _p(self, method: str) -> str:
        """Runs with one seed share their start and their split, so they make a pair."""
        from scipy.stats import ttest_rel

        first, key = self.rows[0]["method"], _LOSSES[self._tested]
        with warnings.catch_warnings(action="ignore"):  # About differences that are all alike.
            p = ttest_rel(self._values(method, key), self._values(first, key)).pvalue
        return "" if math.isnan(p) else f"{p:.2g}"


def _with_spread(values: list[float]) -> str:
    has_spread = len(values) > 1 and np.isfinite(values).all()
    return f"{np.median(values):.4g}" + (f" ({np.std(values, ddof=1):.2g})" if has_spread else "")


def curve(evals: Sequence[int], seconds: Sequence[float], losses: Sequence[float]) -> Row:
    """Return a curve of at most 200 points, spaced for a logarithmic axis."""
    kept = np.unique(np.geomspace(1, len(evals), _CURVE_POINTS).round().astype(int)) - 1
    lists = {"evals": evals, "seconds": seconds, "loss": losses}
    return {key: [values[i] for i in kept] for key, values in lists.items()}


def training_curve(history: History) -> Row:
    return curve(history.evals, history.seconds, history)
