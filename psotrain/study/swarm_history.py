"""A callback that keeps a swarm's generations, and draws them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from psotrain.minimising.bounds import Bounds, corners
from psotrain.minimising.calling import find_writing
from psotrain.study.output import plots
from psotrain.study.output.results import quartiles
from psotrain.support.files import atomic
from psotrain.swarm.result import Status

_KEPT = ("positions", "velocities", "best_positions", "best_losses", "diversity")
_TITLES = ("Diversity", "Speed", "Spread of losses")
_MAX_BYTES = 2**28
_MAX_FRAMES, _GRID, _LEVELS = 80, 120, 14


class SwarmHistory:
    """A callback that keeps `Status.swarm`, on the CPU. Each attribute is a list, by generation.

    Past 256 MB it drops every second entry, and keeps half as many from then on. A new run starts
    it afresh.

    Attributes:
        generations: The number of each generation that is kept.
        positions: Tensors of `[runs, particles, dim]`, as are `velocities` and `best_positions`.
        best_losses: Tensors of `[runs, particles]`.
        diversity: Tensors of `[runs]`: the particles' mean distance from their centre.

    Examples:
        >>> from psotrain import minimize
        >>> history = SwarmHistory()
        >>> _ = minimize(lambda x: x.square().sum(1), (-5, 5), dim=2, seed=0, callback=history)
        >>> bool(history.diversity[-1] < history.diversity[0] / 100)
        True
    """

    def __init__(self) -> None:
        self.generations: list[int] = []
        self.positions: list[Tensor] = []
        self.velocities: list[Tensor] = []
        self.best_positions: list[Tensor] = []
        self.best_losses: list[Tensor] = []
        self.diversity: list[Tensor] = []
        self._leaders: list[tuple[Tensor, Tensor]] = []  # A probe's point may be no particle's.
        self._device = torch.device("cpu")
        self._stride, self._latest, self._bytes = 1, 0, 0

    def __call__(self, status: Status) -> None:
        if status.generation < self._latest:
            vars(self).update(vars(SwarmHistory()))
        self._latest = status.generation
        is_due = not self.generations or status.generation >= self.generations[-1] + self._stride
        if status.swarm is None or not is_due:
            return
        self.generations.append(status.generation)
        for name in _KEPT:
            getattr(self, name).append(getattr(status.swarm, name).cpu())
        self._device = status.swarm.positions.device
        self._leaders.append((status.swarm._read("g").cpu(), status.swarm._read("gf").cpu()))
        self._bytes += 3 * self.positions[-1].nbytes
        if self._bytes > _MAX_BYTES and len(self.generations) > 2:
            for name in ("generations", "_leaders", *_KEPT):
                del getattr(self, name)[1::2]
            self._stride, self._bytes = 2 * self._stride, sum(3 * x.nbytes for x in self.positions)

    def plot(self, path: str | os.PathLike[str] | None = None, *, run: int = 0) -> Figure:
        """Draw one run's diversity, its speeds and the spread of its particles' best losses.

        Args:
            path: A PNG, PDF or SVG file to save the figure to.
            run: Which of the runs to draw.
        """
        self._check(run)
        series = {
            "distance from the centre": [x[run, None] for x in self.diversity],
            "speed": [v[run].norm(dim=1) for v in self.velocities],
            "particles' best losses": [losses[run] for losses in self.best_losses],
        }
        figure, axes = plots.panels(3, 3, (4, 2.8))
        for panel, title, (name, values) in zip(axes, _TITLES, series.items(), strict=True):
            bands = np.stack([quartiles(x.double()) for x in values], axis=1)
            plots.draw_band(panel, self.generations, bands, name, 0)
            panel.set(title=title, xlabel="generation", ylabel=name)
            if bands.min() >= 0 and bands.max() > 10 * bands.min():
                panel.set_yscale("log", nonpositive="mask")
        figure.supxlabel(
            "A band lies between the particles' quartiles, around their median.", size=9
        )
        if path is not None:
            plots.save(figure, Path(path))
        return figure

    @rc_context({"text.usetex": False})
    def animate(
        self, f: Callable[..., Any], path: str | os.PathLike[str], *, bounds: Bounds | None = None,
        run: int = 0,
    ) -> None:  # fmt: skip
        """Save a GIF of a two-dimensional run on the contours of its function.

        Args:
            f: The function that was minimised.
            path: The file, which ends in `.gif`. It has at most 80 frames, most of them early ones.
            bounds: The region to show. The default is all that the particles visited.
            run: Which of the runs to draw.
        """
        self._check(run)
        if (dims := {x.shape[2] for x in self.positions}) != {2}:
            raise ValueError(f"animate draws 2 dimensions, and this swarm has {max(dims)}")
        if Path(path).suffix.lower() != ".gif":
            raise ValueError(f"animate writes a GIF, so its path must end in .gif, not {path}")
        visited = torch.cat([x[run] for x in self.positions])
        ends = visited.aminmax(dim=0) if bounds is None else corners("bounds", bounds, torch.double)
        figure = Figure((4.8, 4.8), dpi=90, layout="constrained")
        canvas, panel = FigureCanvasAgg(figure), figure.add_subplot()
        _draw_contours(panel, f, *(end.expand(2).to(self._device, visited.dtype) for end in ends))
        (dots,) = panel.plot([], [], "o", color="tab:red", mec="white", label="particles")
        (star,) = panel.plot([], [], "*", color="gold", mec="black", ms=16, label="best so far")
        plots.add_legend(figure)
        frames = []
        for index in _spread_out(len(self.generations)):
            point, loss = (x[run, 0] for x in self._leaders[index])
            dots.set_data(*self.positions[index][run].T.tolist())
            star.set_data(*point[:, None].tolist())
            panel.set_title(f"generation {self.generations[index]}: best loss {loss:.3g}")
            canvas.draw()
            figure.set_layout_engine("none")  # Or the picture would jump with the title.
            frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
        palette = frames[0].quantize(64, Image.Quantize.FASTOCTREE)
        first, *rest = (x.quantize(palette=palette, dither=Image.Dither.NONE) for x in frames)
        with atomic(Path(path)) as file:
            first.save(file, "GIF", save_all=True, append_images=rest, duration=120, loop=0)

    def _check(self, run: int) -> None:
        if not self.generations:
            raise RuntimeError("the history is empty: pass it as the callback of a run first")
        if run not in range(runs := len(self.positions[0])):
            raise ValueError(f"run must be from 0 to {runs - 1}, not {run!r}")


def _spread_out(count: int) -> list[int]:
    """A swarm does most of its travelling early."""
    if count <= _MAX_FRAMES:
        return list(range(count))
    extra = np.geomspace(1, count - _MAX_FRAMES + 1, _MAX_FRAMES).round().astype(int) - 1
    return (np.arange(_MAX_FRAMES) + extra).tolist()


def _draw_contours(panel: Axes, f: Callable[..., Any], low: Tensor, high: Tensor) -> None:
    sides = torch.lerp(low, high, torch.linspace(0, 1, _GRID, dtype=low.dtype).to(low)[:, None]).T
    points = torch.cartesian_prod(*sides)
    values = find_writing(f, points[:: _GRID**2 // 5], numpy=False).values(points)
    heights = np.ma.masked_invalid(values[:, 0].view(_GRID, _GRID).T.numpy(force=True))
    # By rank, so that a narrow valley shows as well as a plain.
    levels = np.unique(np.quantile(heights.compressed(), np.linspace(0, 1, _LEVELS) ** 2))
    if len(levels) > 1:
        colours = colormaps["Blues_r"](np.linspace(0.1, 0.95, len(levels) - 1))
        panel.contourf(*sides.numpy(force=True), heights, levels, colors=colours)
    panel.set(xlim=sides[0, [0, -1]].tolist(), ylim=sides[1, [0, -1]].tolist())
