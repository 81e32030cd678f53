"""The experiment of Ang et al. (2021): seven functions in 50 dimensions, Tables 2 and 3."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from experiments.common import claims, reproduction
from experiments.common.claims import Results, beside, published
from psotrain.algorithms import APSO, CLPSO, FLPSOQIW, FPSO, MPSOCIS
from psotrain.study.benchmarking.analysis import SOLVED, Analysis
from psotrain.study.benchmarking.cell import Cell

RULES = {
    "mpso-cis": MPSOCIS(boundary="clamp"),
    "apso": APSO(boundary="skip"),
    "fpso": FPSO(boundary="clamp"),
    "clpso": CLPSO(boundary="skip"),
    "flpso-qiw": FLPSOQIW(boundary="skip"),
    "mpso-cis, no pull to the origin": MPSOCIS(boundary="clamp", origin_pull=False),
}
MEANS = published("""
                         apso     fpso    clpso     flpso-qiw  mpso-cis
sphere                   2.50e-1  7.03e1  3.30e-48  2.89e-81   4.90e-162
schwefel-1.2             1.49e3   3.45e3  5.14e3    2.61e2     1.21e-3
rastrigin                5.75e-1  1.83e1  9.09e1    2.59       4.81e1
noncontinuous-rastrigin  3.62e-2  1.61e1  8.12e1    5.57       4.90e1
griewank                 1.67e-1  1.88    3.38e-11  5.74e-4    0
ackley                   6.63e-2  1.81    1.16e-14  3.42e-14   5.86e-15
weierstrass              5.42e-1  3.33    0         1.87e-5    0
""")


def protocol(full: bool) -> Iterator[Cell]:
    for shift, name, label in product((False, True), MEANS, RULES):
        part = "other reading" if "," in label else "main"
        yield reproduction.cell(
            part, label, RULES[label], name, 50, shift, runs=25, particles=30, max_evals=300_000
        )


def by_the_means(analysis: Analysis) -> str:
    ours, counts = np.clip(analysis.means(analysis.control), SOLVED, None), []
    for rival in analysis.rivals:
        signs = np.sign(np.clip(analysis.means(rival), SOLVED, None) - ours).tolist()
        counts.append(f"{signs.count(1)}/{signs.count(0)}/{signs.count(-1)} against {rival}")
    return ", ".join(counts)


def page(results: Results) -> Iterator[str]:
    plain, moved = results.of("main"), results.of("main", shifted=True)
    yield "## Verdicts (Table 2)"
    yield results.verdicts("mpso-cis", {"main": MEANS})
    yield results.verdicts("mpso-cis, no pull to the origin", {"other reading": MEANS})
    yield "## All five algorithms (Table 2)"
    yield f"Mean errors:\n\n{beside(plain, MEANS)}"
    yield results.curves("main")
    yield "## Tests (Tables 2 and 3)"
    yield (
        "The paper counts 5/0/2 by the means against APSO, FPSO and FLPSO-QIW, and 6/1/0 against "
        "CLPSO. Its mean ranks are 2.21 for MPSO-CIS, 2.29 for FLPSO-QIW, 3.00 for APSO, 3.21 for "
        "CLPSO and 4.29 for FPSO, with a chi-square of 7.914."
    )
    yield f"Ours by the means, with errors below 1e-8 equal: {by_the_means(plain)}."
    yield claims.pairwise(plain)
    yield claims.friedman(plain)
    yield f"## With the optimum moved\n\nMean errors:\n\n{beside(moved)}"
    yield results.curves("main", shifted=True)
    yield claims.friedman(moved)


PAPER = reproduction.Paper("mpso_cis", "MPSO-CIS (Ang et al., 2021)", protocol, page)

if __name__ == "__main__":
    PAPER.launch()
