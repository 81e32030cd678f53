"""`minimize` on BBOB, beside pycma with restarts, SciPy's differential evolution and pyswarms."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count, product
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from scipy.optimize import differential_evolution

from experiments.common import peers
from psotrain.algorithms import PSORankCMA
from psotrain.cli.shell import execute, new_app, note, split
from psotrain.running.team import is_leader
from psotrain.study.benchmarking import bbob
from psotrain.study.benchmarking.grid import run_grid
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table
from psotrain.support import checks
from psotrain.support.files import write_text

DIMS, INSTANCES, LONG, SHORT = (5, 10, 20), 5, 2000, 100
GROUPS = {
    "separable": range(1, 6),
    "mild valleys": range(6, 10),
    "narrow valleys": range(10, 15),
    "many optima, a trend": range(15, 20),
    "many optima, no trend": range(20, 25),
}

app = new_app()


def pycma(f: bbob.Instance, seed: int) -> None:
    """As its authors run it on BBOB: from [-4, 4] with a sigma of 2, doubling the population."""
    import cma

    random = np.random.default_rng(seed)
    for restart in count():
        size = (4 + int(3 * np.log(f.dim))) * 2**restart
        options = {"bounds": list(bbob.BOUNDS), "popsize": size, "seed": seed + restart + 1}
        search = cma.CMAEvolutionStrategy(
            random.uniform(-4, 4, f.dim), 2, options | {"verbose": -9}
        )
        while not search.stop():
            points = search.ask()
            search.tell(points, f(np.array(points)).tolist())
            if f.is_over:
                return


def scipy_de(f: bbob.Instance, seed: int) -> None:
    """Its default population and strategy. Its default tolerance would stop it far too soon."""
    random = np.random.default_rng(seed)
    while not f.is_over:
        differential_evolution(
            lambda x: f(x.T), [bbob.BOUNDS] * f.dim, maxiter=f.max_evals, tol=0, atol=1e-11,
            rng=random, polish=False, vectorized=True, updating="deferred",
            callback=lambda intermediate_result: f.is_over,
        )  # fmt: skip


def pyswarms(f: bbob.Instance, seed: int) -> None:
    np.random.seed(seed)
    with peers.pyswarms_class() as make:
        swarm = make(30, f.dim, bounds=[np.full(f.dim, x) for x in bbob.BOUNDS])
        swarm.optimize(f, -(-f.max_evals // 30), verbose=False)


METHODS: dict[str, bbob.Solver] = {
    "psotrain's default": partial(bbob.by_minimize, "auto"),
    "pycma with restarts": pycma,
    "SciPy's DE": scipy_de,
    "pyswarms": pyswarms,
}
PARTS: dict[str, bbob.Solver] = {
    "the default with no swarm": partial(bbob.by_minimize, PSORankCMA(explore=0)),
    "the default with no jumps": partial(bbob.by_minimize, PSORankCMA(jumps=False)),
    "cma-es": partial(bbob.by_minimize, "cma-es"),
    "pso-rank": partial(bbob.by_minimize, "pso-rank"),
}
"""These run in ten dimensions alone."""


def protocol(methods: Sequence[str], quick: bool) -> Iterator[bbob.BbobCell]:
    everyone, names = METHODS | PARTS, bbob.NAMES[:: 5 if quick else 1]
    for method, budget, dim, name in product(methods, (LONG, SHORT), DIMS, names):
        if method in METHODS or (budget, dim) == (LONG, 10):
            runs, evals = (1, 40) if quick else (INSTANCES, budget * dim)
            yield bbob.BbobCell(
                method, "-", everyone[method], name, dim, runs, evals,
                labels={"budget": budget}, with_curve=False,
            )  # fmt: skip


def tables(rows: Sequence[Row], pictures: Path | None) -> str:
    names = [name for name in METHODS | PARTS if any(row["algorithm"] == name for row in rows)]

    def share(name: str, budget: int, dim: int, numbers: range = range(1, 25)) -> str:
        key = {"algorithm": name, "budget": budget, "dim": dim}
        own = [r for r in rows if key.items() <= r.items() and int(r["function"][6:]) in numbers]
        return f"{100 * bbob.share_reached(own)[-1]:.1f}" if own else ""

    cases = list(product((LONG, SHORT), DIMS))
    header = ["method", *(f"{budget:,} in {dim}-D" for budget, dim in cases)]
    overall = [[name, *(share(name, *case) for case in cases)] for name in names if name in METHODS]
    by_group = [
        [name, *(share(name, LONG, 10, group) for group in GROUPS.values()), share(name, LONG, 10)]
        for name in names
    ]
    if pictures is not None:
        shown = [row for row in rows if row["budget"] == LONG and row["algorithm"] in METHODS]
        bbob.draw_targets(shown or rows, pictures / "bbob.png")
    parts = [
        "## Targets reached",
        "The percentage of all targets, by evaluations for each dimension. "
        "Made by `python -m experiments.bbob`.",
        Table(header, overall).markdown(),
        "![The share of targets reached against evaluations](bbob.png)",
        "## By kind of function, and what each part adds",
        f"In ten dimensions, with {LONG:,} evaluations for each.",
        Table(["method", *GROUPS, "all"], by_group).markdown(),
    ]
    return "\n\n".join(parts) + "\n"


@app.command()
def main(
    methods: Annotated[str, typer.Option(help="Default: all.")] = ",".join(METHODS | PARTS),
    quick: Annotated[bool, typer.Option("--quick", help="A few tiny runs.")] = False,
    out: Path = Path("results/bbob"),
) -> None:
    """Instances 1 to 5 of the 24 functions. An interrupted run resumes."""
    chosen = [checks.one_of("method", x, METHODS | PARTS) for x in split("--methods", methods)]
    bbob.check_available(DIMS[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The peers' remarks on flat functions.
        report = note if is_leader() else lambda line: None
        rows = run_grid(list(protocol(chosen, quick)), out, {"quick": quick}, report)
    if is_leader():
        write_text(out / "report.md", text := f"# BBOB\n\n{tables(rows, out)}")
        print(text)


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.bbob"))
