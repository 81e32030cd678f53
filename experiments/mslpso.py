"""The experiment of Lin and Sun (2020): CEC 2005 F1 to F12 in 30 dimensions, Table 2."""

from collections.abc import Iterator
from itertools import product

from experiments.common import claims, reproduction
from experiments.common.claims import Results, beside, published
from psotrain.algorithms import CLPSO, CPSOSK, MSLPSO, OLPSO, PSO
from psotrain.study.benchmarking.cell import Cell

RULES = {
    "mslpso": MSLPSO(),
    "cpso": PSO(inertia=(0.9, 0.6), c1=2.05, c2=2.05),
    "cpso, cooperative": CPSOSK(inertia=(0.9, 0.6), c1=2.05, c2=2.05, blocks=4),
    "clpso": CLPSO(inertia=(0.95, 0.4), c=1.0),
    "olpso": OLPSO(),
}
MEANS = published("""
             cpso      clpso     olpso     mslpso
cec2005/f1   0         0         0         0
cec2005/f2   4.61e-11  5.35e-23  1.05e-27  1.15e-27
cec2005/f3   9.86e2    1.22e4    5.38e5    1.21e1
cec2005/f4   9.40e-12  6.65e3    3.38e5    2.77e-10
cec2005/f5   3.89e4    1.34e3    3.28e4    2.58e1
cec2005/f6   5.23e3    4.78e-1   4.78e4    1.59e-1
cec2005/f7   3.10e1    2.09      2.01      1.03
cec2005/f8   4.12e1    6.53e1    1.53e-1   2.06e-2
cec2005/f9   7.53e1    2.53e1    6.75e1    2.22e1
cec2005/f10  8.51e1    6.53      4.68e1    3.54e1
cec2005/f11  6.74e3    4.07e3    2.15e3    1.19e-3
cec2005/f12  1.49      3.69      1.53      1.64
""")


def protocol(full: bool) -> Iterator[Cell]:
    for name, label in product(MEANS, RULES):
        particles = 20 if label.startswith("cpso") else None
        yield reproduction.cell(
            "main", label, RULES[label], name, 30, runs=25, particles=particles, max_evals=300_000
        )


def page(results: Results) -> Iterator[str]:
    yield "## Verdicts (Table 2)"
    yield results.verdicts("mslpso", {"main": MEANS})
    yield "## All algorithms (Table 2)"
    yield f"Mean errors:\n\n{beside(results.of('main'), MEANS)}"
    yield results.curves("main")
    yield "## Tests (Table 2)"
    yield "The paper's rank-sum counts are 8/3/1 for CPSO, 7/4/1 for CLPSO and 6/5/1 for OLPSO."
    yield claims.pairwise(results.of("main"))


PAPER = reproduction.Paper("mslpso", "MSLPSO (Lin and Sun, 2020)", protocol, page)

if __name__ == "__main__":
    PAPER.launch()
