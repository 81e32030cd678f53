"""The pictures of a set of trials."""

from itertools import product
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from matplotlib.patches import Rectangle

from psotrain.image.picture import Picture
from psotrain.image.trials import GRAY_LEVELS_PER_LOSS, Trial
from psotrain.study.output import plots

_CROP, _LARGE_ERROR = 80, 40


class Code(NamedTuple):
    """What a block is compressed to."""

    ratio: int
    bits: int | None

    def __str__(self) -> str:
        return f"1/{self.ratio}" + (f", {self.bits}-bit" if self.bits else "")


Cells = dict[tuple[Code, str], list[Trial]]
"""The trials of each code and method: one per seed."""


def _axes_of(cells: Cells) -> tuple[list[Code], list[str]]:
    return list({code: None for code, _ in cells}), list({method: None for _, method in cells})


def draw_sheet(path: Path, cells: Cells, original: Picture) -> None:
    """For each code: the original, then each method's run with the median error."""
    (codes, methods), (height, width) = _axes_of(cells), original.pixels.shape
    lines = -(-(len(methods) + 1) // 4)
    columns = -(-(len(methods) + 1) // lines)
    names = [None, *methods, *[""] * (lines * columns - len(methods) - 1)]
    size = 3.2, 3.1 * min(max(height / width, 0.25), 2) + 0.45
    figure, axes = plots.panels(len(codes) * len(names), columns, size)
    for panel, (code, method) in zip(axes, ((c, m) for c in codes for m in names), strict=True):
        panel.set_axis_off()
        if method is None:
            pixels, title = original.pixels, f"original\n{plots.label(original.name[:32])}"
        elif cell := cells.get((code, method)):
            trial = _middle(cell)
            pixels = trial.restored
            title = f"{method}, {code}\n" + "MSE {mse:.1f}, PSNR {psnr:.1f} dB".format(**trial.row)
        else:
            continue
        stride = max(max(height, width) // 1024, 1)
        panel.imshow(pixels[::stride, ::stride], cmap="gray", vmin=0, vmax=255)
        panel.set_title(title, fontsize=11)
    plots.save(figure, path, dpi=120)


def draw_details(path: Path, cells: Cells, original: Picture) -> None:
    """For each code, two lines: the busiest part of each image, enlarged, and its errors."""
    (codes, methods), pixels = _axes_of(cells), original.pixels
    (top, left), columns = _busiest(pixels), len(methods) + 1
    crop, stride = np.s_[top : top + _CROP, left : left + _CROP], max(max(pixels.shape) // 1024, 1)
    figure, axes = plots.panels(2 * len(codes) * columns, columns, (2.1, 2.15))
    for panel in axes:
        panel.set_axis_off()
    for code, (crops, maps) in zip(codes, np.array(axes).reshape(-1, 2, columns), strict=True):
        shown = {"original": pixels}
        shown |= {m: _middle(cells[code, m]).restored for m in methods if (code, m) in cells}
        for (name, image), above, below in zip(shown.items(), crops, maps, strict=False):
            above.imshow(image[crop], cmap="gray", vmin=0, vmax=255, interpolation="nearest")
            above.set_title(plots.label(name) + f"\n{code}" * (name != "original"), fontsize=9)
            if name != "original":
                errors = np.abs(image[::stride, ::stride] - pixels[::stride, ::stride].astype(int))
                drawn = below.imshow(errors, cmap="magma", vmin=0, vmax=_LARGE_ERROR)
        maps[0].imshow(pixels, cmap="gray", vmin=0, vmax=255)
        maps[0].add_patch(Rectangle((left, top), *pixels[crop].shape[::-1], ec="red", fill=False))
    figure.colorbar(drawn, ax=axes, shrink=0.4, extend="max", label="error, gray levels")
    plots.save(figure, path, dpi=110)


def _busiest(pixels: np.ndarray) -> tuple[int, int]:
    """Return the corner of the part that has the most edges."""

    def edges(corner: tuple[int, int]) -> int:
        part = pixels[corner[0] :, corner[1] :][:_CROP, :_CROP].astype(int)
        return int(np.abs(np.diff(part, axis=0)).sum() + np.abs(np.diff(part, axis=1)).sum())

    tops, lefts = (range(0, max(side - _CROP, 0) + 1, _CROP // 2) for side in pixels.shape)
    return max(product(tops, lefts), key=edges)


def _middle(cell: list[Trial]) -> Trial:
    return sorted(cell, key=lambda trial: trial.row["mse"])[len(cell) // 2]


def draw_curves(path: Path, cells: Cells, loss: str, against: str) -> None:
    codes, methods = _axes_of(cells)
    figure, axes = plots.panels(len(codes), 3)
    scale, smallest = GRAY_LEVELS_PER_LOSS[loss], 1e-3  # A flat image's error is zero.
    for panel, code in zip(axes, codes, strict=True):
        panel.set_xscale("log")
        plots.log_scale(panel)
        floors = []
        for index, method in enumerate(methods):
            if cell := cells.get((code, method)):
                curves = [
                    (getattr(t.history, against), (scale * np.array(t.history)).clip(smallest))
                    for t in cell
                ]
                is_unrounded = code.bits and not cell[0].has_trained_rounded
                plots.draw_runs(panel, curves, method + ", unrounded" * bool(is_unrounded), index)
                floors += [t.floor_of_training for t in cell]
        if loss == "mse" and median(floors) > smallest:
            panel.axhline(median(floors), color="black", linestyle=":", label="floor (PCA)")
        panel.set_title(f"ratio {code}")
        panel.set_xlabel("seconds" if against == "seconds" else "evaluations")
        panel.set_ylabel(f"training {loss.upper()}, gray levels")
    plots.add_legend(figure)
    plots.save(figure, path)


def draw_rates(path: Path, cells: Cells) -> None:
    """PSNR against the rate, with a line for each method and ratio."""
    (codes, methods), (figure, axes) = _axes_of(cells), plots.panels(2, 2, (5.2, 3.8))
    ratios = list(dict.fromkeys(code.ratio for code in codes))
    for panel, key, kind in zip(
        axes, ("bpp", "entropy_bpp"), ("fixed length", "by entropy"), strict=True
    ):
        for (colour, method), (mark, ratio) in product(enumerate(methods), enumerate(ratios)):
            own = [cell for (c, m), cell in cells.items() if (c.ratio, m) == (ratio, method)]
            points = sorted([median(t.row[k] for t in cell) for k in (key, "psnr")] for cell in own)
            if points:
                style = plots.style(colour)
                style["marker"] = "os^Dv*"[mark]
                panel.plot(*zip(*points, strict=True), label=f"{method}, 1/{ratio}", **style)
        panel.set(xlabel=f"bits per pixel, {kind}", ylabel="PSNR (dB)")
        panel.grid(alpha=0.3)
    plots.add_legend(figure)
    plots.save(figure, path)
