"""Figures, drawn without pyplot so that the user's Matplotlib back end is left alone."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter
from numpy.typing import ArrayLike

from psotrain.study.output.folder import PICTURE_FORMATS
from psotrain.study.output.results import quartiles
from psotrain.support import checks
from psotrain.support.files import atomic
from psotrain.support.text import printable

Curve = tuple[Sequence[float], Sequence[float]]
"""One run's x and its best loss so far."""

_CURVE_POINTS, _UNNAMED = 200, re.compile(r"_child\d+$|_nolegend_$")
_FORMAT: ContextVar[str | None] = ContextVar("format", default=None)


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
    draw_band(axes, grid, quartiles(values), name, index)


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
    named = {str(name): line for name, line in entries.items() if not _UNNAMED.match(str(name))}
    columns = max(int(figure.get_figwidth() / 1.85), 1)
    blanks = ["name"] * len(named)  # Matplotlib would drop one that begins with an underscore.
    legend = figure.legend(
        named.values(), blanks, loc="outside lower center", ncols=columns, frameon=False
    )
    for text, name in zip(legend.get_texts(), named, strict=True):
        text.set_text(name)


@contextmanager
def also_as(plot_format: str) -> Iterator[None]:
    """Give each PNG that is saved a twin in this format. A report's Markdown shows the PNG."""
    wanted = checks.one_of("plot format", str(plot_format).lower().lstrip("."), PICTURE_FORMATS)
    before = _FORMAT.set(f".{wanted}")
    try:
        yield
    finally:
        _FORMAT.reset(before)


def save(figure: Figure, path: Path, dpi: int = 100) -> None:
    for text in figure.findobj(Text):  # Whatever the user's settings say, a name is not LaTeX.
        text.set_usetex(False)
    for suffix in {path.suffix, _FORMAT.get() or path.suffix}:
        # Publishers refuse the Type 3 fonts that Matplotlib would put in a PDF.
        settings = rc_context({"text.usetex": False, "pdf.fonttype": 42})
        with atomic(path.with_suffix(suffix)) as file, warnings.catch_warnings(), settings:
            warnings.filterwarnings("ignore", "Glyph .* missing")  # A script that the font lacks.
            figure.savefig(file, format=suffix[1:], dpi=dpi)
