"""Figures, drawn without pyplot so that the user's Matplotlib back end is left alone."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter
from numpy.typing import ArrayLike

from psotrain.support.files import atomic
from psotrain.support.text import printable

Curve = tuple[Sequence[float], Sequence[float]]
"""One run's x and its best loss so far."""

_CURVE_POINTS = 200


def label(text: str) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return printable(text).replace("$", r"\$")


def style(index: int) -> dict[str, Any]:
    """Return a colour and a dash that tell up to forty lines apart."""
    dashes = ["-", "--", ":", "-."]
    return {"color": colormaps["tab10"](index % 10), "linestyle": dashes[index // 10 % 4]}


def panels(
    count: int, columns: int, size: tuple[float, float] = (4.4, 3.4)
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((max(size[0] * columns, 6), size[1] * rows + 0.6), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def draw_runs(axes: Axes, curves: Sequence[Curve], name: str, index: int) -> None:
    """Draw the median of some runs, and a band between their quartiles."""
    first, last = max(x[0] for x, _ in curves), max(x[-1] for x, _ in curves)
    spaced = np.geomspace if axes.get_xscale() == "log" else np.linspace
    grid = spaced(first, last, _CURVE_POINTS)
    values = [np.asarray(y)[(np.searchsorted(x, grid, "right") - 1).clip(0)] for x, y in curves]
    quartiles = np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="nearest")
    draw_band(axes, grid, quartiles, name, index)


def draw_band(axes: Axes, x: ArrayLike, quartiles: np.ndarray, name: str, index: int) -> None:
    """A dot marks the start, and earlier lines lie on top, so that a short one is not lost."""
    (low, median, high), line = quartiles, style(index)
    dot: dict[str, Any] = {"marker": "o", "markersize": 5, "markevery": [0]}
    axes.plot(x, median, label=label(name), zorder=2 + 0.1 / (1 + index), **dot, **line)
    axes.fill_between(x, low, high, color=line["color"], alpha=0.15, linewidth=0)
    axes.grid(alpha=0.3)


def log_scale(axes: Axes) -> None:
    """A logarithmic y axis whose ticks read as plain numbers."""
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))


def add_legend(figure: Figure) -> None:
    entries = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    named = {str(name): line for name, line in entries.items() if not str(name).startswith("_")}
    columns = max(int(figure.get_figwidth() / 1.85), 1)
    figure.legend(named.values(), named, loc="outside lower center", ncols=columns, frameon=False)


def save(figure: Figure, path: Path, dpi: int = 100) -> None:
    for text in figure.findobj(Text):  # Whatever the user's settings say, a name is not LaTeX.
        text.set_usetex(False)
    with atomic(path) as file, warnings.catch_warnings(), rc_context({"text.usetex": False}):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name in a script the font lacks.
        figure.savefig(file, format=path.suffix[1:], dpi=dpi)
