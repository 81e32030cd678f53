"""The pictures of a grid of algorithms and functions."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from psotrain.study import plots
from psotrain.study.analysis import Analysis

_SMALLEST_SHOWN = 1e-30
"""A logarithmic axis has no zero, so smaller errors are drawn here."""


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
            plots.draw_band(panel, x, quartiles.clip(floor), algorithm, index)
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
        lowest = min(min(analysis.errors(function, a)) for a in analysis.algorithms)
        panel.set_title(plots.label(function))
        panel.set_yscale("linear" if lowest < 0 else "log")
        is_clipped = 0 <= lowest < _SMALLEST_SHOWN
        panel.set_ylabel("error (1e-30 stands for less)" if is_clipped else "error")
        yield panel, function, -np.inf if lowest < 0 else _SMALLEST_SHOWN
