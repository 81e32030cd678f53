"""The experiments of Aote, Raghuwanshi and Malik: CEC 2008, Tables I to III and the size sweep."""

from collections.abc import Iterator
from itertools import product

from experiments.common import claims, reproduction
from experiments.common.claims import Results, beside, published
from psotrain.algorithms import CCPSO2, CSO, PSOWS
from psotrain.study.benchmarking.cell import Cell

RUNS = {100: 50, 500: 2, 1000: 1}
PRINTED = "pso-ws, as printed"
SIZES = (25, 50, 100, 250, 500)
MEANS = {
    100: published("""
            pso-ws    cso       ccpso2
cec2008/f1  7.28e-33  9.11e-29  7.73e-14
cec2008/f2  6.12      3.35e1    6.08
cec2008/f3  1.25      3.90e2    4.23e2
cec2008/f4  2.09e-5   5.60e1    3.98e-2
cec2008/f5  7.20e-5   0         3.45e-3
cec2008/f6  4.61e-16  1.20e-14  1.44e-13
cec2008/f7  -1.93e1   -7.25e5   -1.50e3
"""),
    500: published("""
            pso-ws    cso       ccpso2
cec2008/f1  9.28e-28  6.57e-23  7.73e-14
cec2008/f2  9.15      2.60e1    5.79e1
cec2008/f3  3.51e1    5.74e2    7.24e2
cec2008/f4  4.29e-4   3.19e2    3.98e-2
cec2008/f5  1.93e-20  2.22e-16  1.18e-3
cec2008/f6  5.81e-15  4.13e-13  5.34e-13
cec2008/f7  -7.69e3   -1.97e6   -7.23e3
"""),
    1000: published("""
            pso-ws    cso       ccpso2
cec2008/f1  7.08e-26  1.09e-21  5.18e-13
cec2008/f2  4.13e1    4.15e1    7.82e1
cec2008/f3  6.97e2    1.01e3    1.33e3
cec2008/f4  9.73e-3   6.98e2    1.99e-1
cec2008/f5  3.85e-19  2.26e-16  1.18e-3
cec2008/f6  7.34e-14  1.21e-12  1.02e-12
cec2008/f7  -9.18e3   -3.83e6   -1.43e4
"""),
}
T_TESTS = {100: "6/1/0 against CSO and 3/4/0 against CCPSO2"}
T_TESTS[500] = T_TESTS[1000] = "6/1/0 against CSO and 4/3/0 against CCPSO2"
# Cheng and Jin's phi, for separable functions and for F2, F3 and F7.
CSO_PHI = {100: (0, 0), 500: (0.1, 0.05), 1000: (0.15, 0.1)}


def protocol(full: bool) -> Iterator[Cell]:
    for dim, name in product(MEANS, MEANS[100]):
        rules = {
            "pso-ws": PSOWS(),
            "cso": CSO(phi=CSO_PHI[dim][name[-1] in "237"], boundary="clamp"),
            "ccpso2": CCPSO2(),  # Clamping would strand some of its coordinates on the walls.
        }
        if full or dim == 100 or name == "cec2008/f1":
            rules[PRINTED] = PSOWS(follow="velocity", phi=1.496)
        for label, rule in rules.items():
            part, runs = f"printed {dim}-D" if label == PRINTED else f"{dim}-D", RUNS[dim]
            yield reproduction.cell(
                part, label, rule, name, dim, runs=50 if full else runs, max_evals=5000 * dim
            )
    for name, size in product(("cec2008/f2", "cec2008/f6"), SIZES):
        yield reproduction.cell(
            "sizes", f"{size} particles", PSOWS(), name, 1000,
            runs=50 if full else 1, particles=size, max_evals=5_000_000,
        )  # fmt: skip


def page(results: Results) -> Iterator[str]:
    yield "## Verdicts (Tables I to III)"
    yield results.verdicts("pso-ws", {f"{dim}-D": MEANS[dim] for dim in MEANS})
    yield results.verdicts(PRINTED, {f"printed {dim}-D": MEANS[dim] for dim in MEANS})
    for dim in MEANS:
        analysis = results.of(f"{dim}-D")
        yield f"## All three algorithms in {dim} dimensions"
        yield f"Mean errors:\n\n{beside(analysis, MEANS[dim])}"
        yield results.curves(f"{dim}-D")
        yield f"The paper's t-tests count {T_TESTS[dim]}. {claims.pairwise(analysis)}"
    yield "## The size of the swarm, in 1,000 dimensions"
    yield f"Mean errors. Our copy of the paper lacks its figure.\n\n{beside(results.of('sizes'))}"


PAPER = reproduction.Paper("pso_ws", "PSO-WS (Aote, Raghuwanshi and Malik)", protocol, page)

if __name__ == "__main__":
    PAPER.launch()
