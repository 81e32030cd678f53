"""Algorithms against each other, on benchmark functions."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from psotrain.algorithms.registry import distinct, list_algorithms
from psotrain.running.team import is_leader
from psotrain.study.benchmarking import report
from psotrain.study.benchmarking.analysis import Analysis
from psotrain.study.benchmarking.grid import run_grid
from psotrain.study.benchmarking.plan import Plan, function_names
from psotrain.study.output import plots
from psotrain.study.output.folder import check_overwrite
from psotrain.study.output.tables import RECONSTRUCTED
from psotrain.support import checks
from psotrain.support.importing import imported
from psotrain.swarm.rules.algorithm import Algorithm

Named = str | Callable[..., Any]
LOG = logging.getLogger("psotrain.bench")


@dataclass(frozen=True, repr=False)
class Benchmark:
    """What `bench` found. Printing it shows the table.

    Attributes:
        rows: A dict for each function and algorithm, as in `results.json`. Its `errors` are those
            of the runs, and its `curve` has their quartiles against the evaluations.
    """

    rows: list[dict[str, Any]]

    def table(self) -> str:
        """Return each cell's mean, SD, median and successes, with any findings below."""
        analysis = Analysis(self.rows)
        lines = [analysis.summary().text()]
        if "targets" in self.rows[0]:
            lines.append(f"\n{report.targets_reached(analysis).text()}")
        if analysis.has_reconstructions:
            lines.append(RECONSTRUCTED)
        if "unshifted_errors" in self.rows[0]:
            lines.append(report.origin_finding(analysis))
        return "\n".join(lines)

    __repr__ = table


def bench(
    algorithms: str | Algorithm | Sequence[str | Algorithm] = ("pso-rank", "pso", "clpso"),
    functions: Named | Sequence[Named] | Mapping[str, Callable[..., Any]] | None = None,
    *,
    suite: str = "classic",
    bounds: tuple[float, float] | None = None,
    dim: int = 10,
    runs: int = 25,
    max_evals: int = 30_000,
    particles: int | None = None,
    shift: bool = False,
    rotate: bool = False,
    tolerance: float = 1e-6,
    cec_data: str | os.PathLike[str] | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    out: str | os.PathLike[str] | None = None,
    plot_format: str = "png",
) -> Benchmark:
    """Run each algorithm on each function, as the command `psotrain bench` does.

    Args:
        algorithms: Names, objects, "mine.py:Mine", or "all". An object with other settings gets a
            row of its own. The others are tested against the first.
        functions: Names such as "sphere" or "f9", or functions of your own: as callables, in a dict
            by name, or as "module:name". The default is the whole suite.
        suite: "classic", "cec2005", "cec2008" or "bbob".
        bounds: The low and the high end of every coordinate, for your own functions.
        dim: The dimensions.
        runs: The runs in each cell. For bbob, one on each instance.
        max_evals: The evaluations of each run.
        particles: The size of every swarm. The default is each algorithm's own.
        shift: Moves the classic functions' optima, and compares with the unmoved ones.
        rotate: Rotates the classic functions.
        tolerance: The error that counts as a success.
        cec_data: A folder of official CEC tables.
        seed: The seed for everything random.
        device: Where to run.
        out: A folder for the report, with its tests, pictures, LaTeX and results files. The same
            call resumes from it, but an algorithm of your own always runs again.
        plot_format: "pdf" or "svg" saves each picture in that format too.

    Examples:
        >>> from psotrain.algorithms import PSO
        >>> found = bench([PSO(), PSO(topology="ring")], "sphere", runs=3, max_evals=600)
        >>> [row["algorithm"] for row in found.rows]
        ['pso', 'pso(topology=ring)']
    """
    wanted = _listed("algorithms", algorithms)
    if [str(x).lower() for x in wanted] == ["all"]:
        wanted = sorted(list_algorithms(), key=lambda name: name != "pso-rank")
    rules = distinct(wanted)
    given, own = (None, {}) if functions is None else _named(functions)
    plan = Plan(
        checks.count("dim", dim), checks.count("runs", runs), checks.count("max_evals", max_evals),
        checks.seed(seed), particles and checks.count("particles", particles),
        checks.positive("tolerance", tolerance), shift, rotate,
        None if cec_data is None else Path(cec_data), None if bounds is None else _pair(bounds),
        checks.real_device(str(device)), own,
    )  # fmt: skip
    cells = plan.cells(function_names(suite.lower(), given, own), rules)
    settings = {"command": "bench", **plan.settings(cells), "device": str(device)}
    with plots.also_as(plot_format), ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()) if out is None else out)
        if is_leader():
            check_overwrite(folder, "bench", report.FILES)
        afresh = [rule.label for rule in rules if rule.is_foreign]
        rows = run_grid(cells, folder, settings, LOG.info, plan.device, afresh)
        if is_leader() and out is not None:
            report.write_report(folder, Analysis(rows), settings)
    return Benchmark(rows)


def _listed(what: str, given: Any) -> list[Any]:
    if isinstance(given, str):
        given = [name.strip() for name in given.split(",") if name.strip()]
    items = [given] if isinstance(given, Algorithm) or callable(given) else list(given)
    if not items:
        raise ValueError(f"{what} is empty")
    return items


def _named(functions: Any) -> tuple[list[str], dict[str, Callable[..., Any]]]:
    """Return every function's name, and the user's own functions by theirs."""
    if isinstance(functions, Mapping):
        return _listed("functions", functions), dict(functions)
    names, own = [], {}
    for f in _listed("functions", functions):
        name = f if isinstance(f, str) else getattr(f, "__name__", getattr(f, "name", "function"))
        if name in names and not isinstance(f, str):
            raise ValueError(f"two functions are called {name!r}: pass a dict of them by name")
        names.append(name)
        if not isinstance(f, str) or ":" in f:
            own[name] = imported(f) if isinstance(f, str) else f
    return names, own


def _pair(bounds: Any) -> tuple[float, float]:
    try:
        parts = bounds.strip("()[] ").replace(",", " ").split() if type(bounds) is str else bounds
        low, high = map(float, parts)
    except (ValueError, TypeError):
        low = high = 0
    if not 0 < high - low < float("inf"):
        raise ValueError(f"bounds must be LOW,HIGH, finite and in that order, not {bounds!r}")
    return low, high
