"""Every algorithm with its defaults, at equal evaluations: on functions, and on two networks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from statistics import median

import torch

from experiments import training
from experiments.common import reproduction
from experiments.common.claims import Results
from psotrain import functions, stats
from psotrain.algorithms.registry import REGISTRY
from psotrain.image.files import SAMPLE, read_image
from psotrain.image.trials import run_trial
from psotrain.study.benchmarking.analysis import SOLVED, Analysis
from psotrain.study.benchmarking.cell import Cell
from psotrain.study.benchmarking.grid import Job
from psotrain.study.methods import Method
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table

ONE_VALLEY = ("hyper-ellipsoid", "schwefel-1.2", "rosenbrock")
MANY_VALLEYS = ("rastrigin", "ackley", "griewank")
DIM, RUNS, EVALS = 30, 11, 60_000
SEEDS, NETWORK_EVALS = 3, 30_000


def autoencoder(method: str, seed: int, evals: int) -> float:
    return run_trial(read_image(SAMPLE), None, Method(method), 8, seed, max_evals=evals).row["mse"]


def digits(method: str, seed: int, evals: int) -> float:
    task = training.TASKS["digits-error-rate"]
    return 100 - training.run(task, method, seed, evals, None)["score"]


TASKS: dict[str, Callable[[str, int, int], float]] = {
    "autoencoder, MSE": autoencoder,
    "digits, % wrong": digits,
}


@dataclass(frozen=True)
class Training:
    """One algorithm on one network. Its errors are those of the seeds, on the test data."""

    algorithm: str
    task: str
    runs: int
    max_evals: int

    @property
    def identity(self) -> Row:
        labels = {"part": "networks", "label": self.algorithm, "shifted": False}
        return {"algorithm": self.algorithm, "function": self.task, **labels}

    def run(self, device: torch.device | str) -> Row:
        train = TASKS[self.task]
        errors = [round(train(self.algorithm, s, self.max_evals), 2) for s in range(self.runs)]
        grade = REGISTRY[self.algorithm].grade
        return self.identity | {"grade": grade, "evals": self.max_evals, "errors": errors}


def protocol(full: bool) -> Iterator[Job]:
    for algorithm, rule in REGISTRY.items():
        labels = {"part": "functions", "label": algorithm, "shifted": True}
        for name in ONE_VALLEY + MANY_VALLEYS:
            f = partial(functions.get, name, DIM, shift=True, rotate=True)
            cell = Cell(rule(), f, 51 if full else RUNS, EVALS, labels=labels)
            yield replace(cell, digits=4, with_curve=False)
        yield from (Training(algorithm, t, 11 if full else SEEDS, NETWORK_EVALS) for t in TASKS)


def ranked(analysis: Analysis) -> str:
    """Return the table of median errors, with the best mean rank first."""
    medians = {
        algorithm: [median(analysis.errors(f, algorithm)) for f in analysis.functions]
        for algorithm in analysis.algorithms
    }
    ranks = stats.friedman(medians, solved=SOLVED).mean_ranks
    lines = [
        [algorithm, *(f"{error:.3g}" for error in medians[algorithm]), f"{ranks[algorithm]:.1f}"]
        for algorithm in sorted(ranks, key=ranks.__getitem__)
    ]
    return Table(["algorithm", *analysis.functions, "mean rank"], lines).markdown()


def page(results: Results) -> Iterator[str]:
    moved, networks = results.of("functions", shifted=True), results.of("networks")
    yield "## Moved and rotated functions"
    yield (
        f"Median errors of {moved.runs} runs in {DIM} dimensions, after {EVALS:,} evaluations. "
        f"Errors below 1e-8 tie in the ranks.\n\n{ranked(moved)}"
    )
    yield "## Two networks"
    yield (
        f"Medians of {networks.runs} seeds, after {NETWORK_EVALS:,} evaluations with all weights "
        "searched. The 64-8-64 autoencoder trains on half of the bundled photograph, and is tested "
        "on the whole. The 64-20-10 classifier trains on the error rate itself, which has no "
        f"gradient, and is tested on held-out digits.\n\n{ranked(networks)}"
    )


PAPER = reproduction.Paper("overview", "all algorithms side by side", protocol, page)

if __name__ == "__main__":
    PAPER.launch()
