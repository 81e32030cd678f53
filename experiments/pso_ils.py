"""The experiment of Lim and Isa: ten functions in 10 dimensions, Tables 4 to 8 and Figure 3."""

from collections.abc import Iterator
from itertools import product

from experiments.common import claims, reproduction
from experiments.common.claims import Results, beside, published
from psotrain.algorithms import APSO, CLPSO, FIPS, FLPSOQIW, OLPSO, PSOILS, FlexiPSO
from psotrain.study.benchmarking.cell import Cell

RULES = {
    "pso-ils": PSOILS(boundary="clamp"),
    "apso": APSO(boundary="skip"),
    "clpso": CLPSO(c=2.0, boundary="skip"),
    "flpso-qiw": FLPSOQIW(boundary="skip"),
    "flexi-pso": FlexiPSO(boundary="clamp"),
    "fips": FIPS(boundary="clamp"),
    "olpso": OLPSO(boundary="skip"),
    "pso-ils, m = 5": PSOILS(boundary="clamp", refresh_gap=5),
    "pso-ils, one r": PSOILS(boundary="clamp", shared_coefficient=True),
    "pso-ils, one r, Vmax 0.93 Xmax": PSOILS(
        boundary="clamp", shared_coefficient=True, max_speed=0.465
    ),
}
MEANS = published("""
                         apso     clpso     flpso-qiw  flexi-pso  fips     olpso     pso-ils
sphere                   3.54e-3  3.34e-77  2.76e-50   3.63e-5    1.03e-1  5.90e-63  0
schwefel-2.22            3.88e-3  2.00e-45  3.42e-39   2.21e-3    4.38e-2  7.93e-35  0
schwefel-1.2             2.84     2.48e-7   4.61e-3    9.33e-3    3.86e-1  3.63e-5   0
schwefel-2.21            3.28e-1  7.91e-6   3.90e-1    9.46e-3    3.05e-1  1.64e-10  0
hyper-ellipsoid          1.57     -         2.38e-56   -          -        -         0
rastrigin                2.61e-3  1.66e-1   5.77e-1    2.87e-5    9.05e-1  1.06      0
noncontinuous-rastrigin  1.41e-3  1.67e-1   1.38       1.83       7.40e-1  2.47      0
griewank                 7.66e-2  2.24e-2   1.49e-2    5.55e-2    1.73e-1  2.97e-2   0
ackley                   2.47e-2  3.55e-15  1.94e-14   6.67e-1    5.40e-1  3.55e-15  0
weierstrass              3.97e-2  0         1.75e-3    2.24e-2    3.78e-1  0         0
""")
DEVIATIONS = published("""
                         apso     clpso     flpso-qiw  flexi-pso  fips     olpso     pso-ils
sphere                   5.83e-3  1.53e-76  1.51e-49   2.92e-5    2.30e-1  2.73e-62  0
schwefel-2.22            5.45e-3  5.70e-45  1.23e-38   8.31e-4    6.42e-2  1.89e-34  0
schwefel-1.2             2.79     4.84e-7   2.03e-2    6.31e-3    9.50e-1  1.30e-4   0
schwefel-2.21            1.30e-1  3.87e-5   4.26e-1    2.18e-3    4.03e-1  3.32e-10  0
hyper-ellipsoid          3.15     5.72e-75  1.29e-55   4.01e-5    2.69e1   3.12e-61  0
rastrigin                3.47e-3  4.59e-1   7.16e-1    2.18e-5    1.44     1.14      0
noncontinuous-rastrigin  1.82e-3  4.61e-1   1.16       7.01       1.51     1.22      0
griewank                 2.33e-2  1.65e-2   1.09e-2    2.63e-2    2.03e-1  2.19e-2   0
ackley                   1.99e-2  0         1.93e-14   3.65       8.35e-1  0         0
weierstrass              2.88e-2  0         4.30e-3    6.74e-3    4.43e-1  0         0
""")
SUCCESS_RATES = published("""
                         apso    clpso   flpso-qiw  flexi-pso  fips    olpso   pso-ils
sphere                   0.1333  1       1          0          0.6     1       1
schwefel-2.22            0.0667  1       1          0          0.5     1       1
schwefel-1.2             0       0.9333  0.1        0          0.6     0.7333  1
schwefel-2.21            0       0.7667  0          0          0.5     1       1
hyper-ellipsoid          0       1       1          0          0.5     1       1
rastrigin                0.9333  0.8667  0.4333     1          0.5     0.3333  1
noncontinuous-rastrigin  1       0.8667  0.1667     0.9333     0.6333  0       1
griewank                 0       0.2333  0.4333     0.0333     0.4667  0.2     1
ackley                   0.2333  1       1          0.9667     0.5     1       1
weierstrass              0.2     1       0.9667     0.0333     0.3     1       1
""")
SUCCESS_PERFORMANCES = published("""
                         apso    clpso   flpso-qiw  flexi-pso  fips    olpso   pso-ils
sphere                   2.38e5  1.23e4  6.88e3     inf        1.32e4  1.75e4  6.49e2
schwefel-2.22            3.36e5  1.50e4  8.17e3     inf        9.31e3  2.15e4  6.75e2
schwefel-1.2             inf     4.57e4  2.64e5     inf        2.05e4  4.62e4  9.09e2
schwefel-2.21            inf     5.76e4  inf        inf        1.59e4  3.47e4  8.43e2
hyper-ellipsoid          inf     1.37e4  7.65e3     inf        3.49e4  1.96e4  1.42e3
rastrigin                4.10e4  4.40e4  5.00e4     9.39e3     1.83e4  5.47e4  9.58e2
noncontinuous-rastrigin  2.59e4  4.40e4  1.29e5     1.12e4     1.98e4  inf     1.27e3
griewank                 inf     1.57e5  6.05e4     1.01e6     1.40e4  1.00e5  6.44e2
ackley                   1.94e5  1.04e4  5.51e3     1.29e4     7.86e3  1.44e4  9.11e2
weierstrass              2.11e5  1.29e4  7.21e3     1.30e6     1.99e4  1.79e4  7.76e2
""")


def protocol(full: bool) -> Iterator[Cell]:
    for shift, (index, name), label in product((False, True), enumerate(MEANS), RULES):
        yield reproduction.cell(
            "other reading" if "," in label else "main", label, RULES[label], name, 10, shift,
            runs=30, particles=10, max_evals=50_000, tolerance=1e-6 if index < 5 else 1e-2,
        )  # fmt: skip


def page(results: Results) -> Iterator[str]:
    plain, moved = results.of("main"), results.of("main", shifted=True)
    yield "## Verdicts (Table 4)"
    yield results.verdicts("pso-ils", {"main": MEANS})
    yield from (results.verdicts(name, {"other reading": MEANS}) for name in RULES if "," in name)
    yield "The success performance of these readings (Table 8):"
    yield beside(results.of("other reading"), SUCCESS_PERFORMANCES, claims.success_performance)
    yield "## All seven algorithms (Tables 4 and 8)"
    yield f"Mean errors:\n\n{beside(plain, MEANS)}"
    yield f"Their standard deviations:\n\n{beside(plain, DEVIATIONS, claims.deviation)}"
    yield f"Success rates:\n\n{beside(plain, SUCCESS_RATES, claims.success_rate)}"
    yield "Success performance: the evaluations that a success takes, over the success rate."
    yield beside(plain, SUCCESS_PERFORMANCES, claims.success_performance)
    yield results.curves("main")
    yield "## Tests (Tables 5 to 7)"
    yield f"The paper has R- = 0 against every rival. {claims.pairwise(plain)}"
    yield (
        "The paper's mean ranks are 1.55 for PSO-ILS, 2.70 for CLPSO, 3.50 for OLPSO, 3.85 for "
        "FLPSO-QIW, 4.90 for FlexiPSO and 5.30 for APSO."
    )
    yield claims.friedman(plain)
    yield f"## With the optimum moved\n\nMean errors:\n\n{beside(moved)}"
    yield claims.friedman(moved)


PAPER = reproduction.Paper("pso_ils", "PSO-ILS (Lim and Isa)", protocol, page)

if __name__ == "__main__":
    PAPER.launch()
