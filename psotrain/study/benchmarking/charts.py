"""The pictures of a grid of algorithms and functions."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator

from psotrain.study.benchmarking.analysis import Analysis
from psotrain.study.output import plots

_SMALLEST_SHOWN = 1e-30
"""A logarithmic axis has no zero, so smaller errors are drawn here."""
_MAX_BANDS = 3
"""More would hide each other, so then the medians are drawn alone."""


def draw_convergence(
    analysis: Analysis, path: Path, columns: int = 3, dpi: int = 100, generations: int | None = None
) -> None:
    """Draw errors against evaluations or, given how many every run made, against generations."""
    figure, axes = plots.panels(len(analysis.functions), columns)
    for panel, function, floor in _scaled(analysis, axes):
        for index, algorithm in enumerate(analysis.algorithms):
            curve = analysis.cells[function, algorithm]["curve"]
            quartiles = np.array([curve[key] for key in ("q1", "median", "q3")], dtype=float)
            x = np.linspace(0, generations, len(quartiles[0])) if generations else curve["evals"]
            shown = quartiles if len(analysis.algorithms) <= _MAX_BANDS else quartiles[[1, 1, 1]]
            plots.draw_band(panel, x, shown.clip(floor), algorithm, index)
        ends = {f"{np.asarray(line.get_ydata())[-1]:.3g}" for line in panel.lines}
        if len(ends) == 1 and len(panel.lines) > 1 and panel.get_yscale() == "linear":
            words = f"all {len(panel.lines)} end at {ends.pop()}"
            panel.text(0.5, 0.5, words, ha="center", transform=panel.transAxes)
        panel.set_xlabel("generations" if generations else "evaluations")
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.xaxis.set_major_formatter("{x:,.0f}")
    plots.add_legend(figure)
    plots.save(figure, path, dpi)


def draw_boxes(analysis: Analysis, path: Path) -> None:
    count = len(analysis.algorithms)
    figure, axes = plots.panels(len(analysis.functions), 3, (max(4.4, 0.24 * count + 1), 3.8))
    for panel, function, floor in _scaled(analysis, axes):
        samples = [np.array(analysis.errors(function, a)).clip(floor) for a in analysis.algorithms]
        finite = [sample[np.isfinite(sample)] for sample in samples]
        line = {"color": "black"}
        boxes = panel.boxplot(finite, whis=(0, 100), patch_artist=True, medianprops=line)["boxes"]
        for index, box in enumerate(boxes):
            box.set_facecolor(plots.style(index)["color"])
        labels = [plots.label(name) for name in analysis.algorithms]
        panel.set_xticks(
            range(1, count + 1), labels, rotation=45, ha="right", rotation_mode="anchor"
        )
        panel.grid(axis="y", alpha=0.3)
    plots.save(figure, path)


def draw_mean_ranks(analysis: Analysis, path: Path) -> None:
    ranks = sorted(analysis.friedman().mean_ranks.items(), key=lambda item: -item[1])
    figure = Figure((6.4, 1.2 + 0.3 * len(ranks)), layout="constrained")
    panel = figure.add_subplot()
    bars = panel.barh([plots.label(name) for name, _ in ranks], [rank for _, rank in ranks])
    panel.bar_label(bars, fmt="%.2f", padding=3)
    panel.margins(x=0.1)
    panel.set_xlabel("mean rank of the mean error (1 is best)")
    plots.save(figure, path)


def _scaled(analysis: Analysis, axes: list[Axes]) -> Iterator[tuple[Axes, str, float]]:
    """Yield each function's panel, and the value that lower errors are raised to in it."""
    for panel, function in zip(axes, analysis.functions, strict=True):
        errors = [error for a in analysis.algorithms for error in analysis.errors(function, a)]
        curves = [analysis.cells[function, a]["curve"]["median"] for a in analysis.algorithms]
        medians = np.array([x for curve in curves for x in curve], dtype=float)
        is_log = min(errors) >= 0 and not np.nanmax(medians, initial=0) < 2 * np.nanmin(
            medians, initial=np.inf
        )
        panel.set(title=plots.label(function), ylabel="error", yscale="log" if is_log else "linear")
        if is_log and np.nanmin(medians, initial=np.inf) < _SMALLEST_SHOWN:
            panel.yaxis.set_major_locator(
                FixedLocator([10.0**power for power in range(-30, 31, 6)])
            )
            panel.yaxis.set_major_formatter(_power)
        yield panel, function, _SMALLEST_SHOWN if is_log else -np.inf


def _power(value: float, position: float) -> str:
    sign = r"\leq" if value < 2 * _SMALLEST_SHOWN else ""
    return f"${sign} 10^{{{round(np.log10(value))}}}$"
