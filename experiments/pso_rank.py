"""The function experiments of Akbari and Ziarati (2011): Tables 3 to 7 and Figures 4 and 6 to 9."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from random import Random
from statistics import fmean, median
from typing import Any

from experiments.common import claims, reproduction
from experiments.common.claims import Results, beside, published
from psotrain import algorithms as alg
from psotrain import stats
from psotrain.study.benchmarking.analysis import Analysis
from psotrain.study.benchmarking.cell import Cell
from psotrain.study.benchmarking.grid import errors_of
from psotrain.study.output.tables import Table
from psotrain.swarm.rules.algorithm import Algorithm

HALF_WIDTHS = {"sphere": 100, "rosenbrock": 30, "rastrigin": 5.12, "ackley": 30, "griewank": 600}
GENERATIONS = {2: 1000, 10: 1000, 20: 1500, 30: 2000}
NTVE = {"sphere": (1.5, 1), "rosenbrock": (1, 1.5), "schaffer-f6": (1.5, 1.5)}  # beta and gamma
BUCKETS = (0, 0.2, 0.4, 0.6, 0.8)
SWEPT = ("rastrigin", "ackley", "griewank")
IMPOSED: dict[str, Any] = {"boundary": "clamp", "max_speed": 0.5, "initialiser": "outward"}
DEFAULT_WALLS: dict[str, Any] = {"boundary": "reflect", "initialiser": "uniform"}
RANK, PRINTED = alg.PSORank(**IMPOSED), alg.PSORankPrinted(**IMPOSED)

RIVALS = "tpso ipso pso-ntve center-pso fips scatter-pso clpso pso-rank"
MEANS = {
    2: published(f"""{RIVALS}
schaffer-f6  1.17e-3  6.80e-3  1.61e-3  2.72e-3  5.71e-6  7.36e-4  1.62e-6  0"""),
    10: published(f"""{RIVALS}
sphere       2.18e-8  1.74e-9  9.13e-3  7.50e-3  7.28e-7  9.62e-8  3.96e-6  1.21e-10
rosenbrock   4.62e1   1.05e1   3.26e-1  1.47     7.43     3.72e-2  5.22     9.14e-3
rastrigin    4.17e1   3.29     9.56e-1  2.30     3.54     1.69     0        0
ackley       2.31     7.42e-2  5.37e-2  1.70     7.31e-5  3.58e-3  8.50e-6  1.31e-6
griewank     9.16e-2  7.84e-2  2.39e-2  3.65e-2  8.73     5.35e-1  7.48     2.53e-5"""),
    20: published(f"""{RIVALS}
sphere       1.70e-5  2.25e-7  8.71e-3  4.81e-3  3.27e-6  7.43e-7  5.34e-5  1.08e-9
rosenbrock   1.18e2   7.57e1   3.80     4.13e1   1.54e1   1.53     1.23e1   1.61
rastrigin    1.27e2   1.64e1   1.15e1   1.09e1   -        -        -        -
ackley       2.48     9.70e-2  1.07e-1  2.74     -        -        -        -
griewank     5.90e-2  2.36e-2  9.76e-3  7.30e-3  -        -        -        -"""),
    30: published(f"""{RIVALS}
sphere       5.30e-4  3.48e-5  1.04e-2  2.67e-3  2.69e-4  4.83e-6  7.46e-4  2.05e-8
rosenbrock   2.80e2   9.98e1   1.73e1   6.14e1   3.12e1   1.45e1   -        1.27e1
rastrigin    2.72e2   3.50e1   3.11e1   2.16e1   -        -        -        -
ackley       2.37     1.06e-1  2.37e-1  3.18     -        -        -        -
griewank     3.72e-2  1.65e-2  9.43e-3  4.74e-3  -        -        -        -"""),
}
SUCCESS_RATES = {
    2: published(f"""{RIVALS}
schaffer-f6  0.09  0.02  0.07  0.03  0.38  0.18  0.93  -"""),
    10: published(f"""{RIVALS}
sphere       1     1     1     1     1     1     1     1
rosenbrock   0     0     0.27  0     0     0.79  0     0.96
rastrigin    0     0.09  0.35  0.13  0     0     1     1
ackley       0.02  0.05  0.16  0.06  1     0.19  1     1
griewank     0.21  0.27  0.34  0.29  0     0.08  0     1"""),
    20: published(f"""{RIVALS}
sphere       1     1     1     1     1     1     1     1
rosenbrock   0     0     0.15  0     0     0.59  0     0.56
rastrigin    0     0     0     0     -     -     -     -
ackley       0     0.03  0     0     -     -     -     -
griewank     0.37  0.43  0.71  0.78  -     -     -     -"""),
    30: published(f"""{RIVALS}
sphere       1     1     0.86  1     1     1     1     1
rosenbrock   0     0     0.09  0     0     0.07  -     -
rastrigin    0     0     0     0     -     -     -     -
ackley       0     0     0     0     -     -     -     -
griewank     0.46  0.54  0.63  0.84  -     -     -     -"""),
}
# Table 3. L is social impact (Latané's theory), RC dependent coefficients, IW nonlinear inertia.
ABLATION = published("""
            none     RC       IW       RC+IW    L         L+RC      L+IW      L+RC+IW
sphere      4.38e-5  3.50e-7  9.23e-5  1.68e-6  7.80e-11  4.12e-11  3.04e-10  3.77e-10
rosenbrock  1.64e1   5.59     1.72     9.84e-1  4.63e-2   2.91e-1   1.69e-2   5.02e-3
rastrigin   1.34     1.95e-2  7.46e-3  3.29e-3  1.35e-13  5.82e-15  0         0
griewank    6.20e-2  5.20e-2  2.75e-2  3.42e-3  1.15e-4   4.83e-5   1.42e-5   2.83e-5
ackley      5.31e-2  4.66e-2  8.92e-3  1.57e-3  2.33e-5   9.29e-6   9.26e-6   1.17e-6
""")
READINGS = {
    "pso-rank, as printed": PRINTED,
    "pso-rank, as printed, Vmax 0.93 Xmax": replace(PRINTED, max_speed=0.465),
    "pso-rank, our default start and walls": alg.PSORank(),
}


def cell(
    part: str, label: str, rule: Algorithm, name: str, dim: int, runs: int, shift: bool = False,
    particles: int = 30,
) -> Cell:  # fmt: skip
    """Table 2's one-sided start, and a budget that buys the paper's number of generations."""
    half = HALF_WIDTHS.get(name, 100)
    size, cost = {"ipso": (64, 32), "center-pso": (29, 30), "scatter-pso": (30, 870)}.get(
        rule.name, (particles, particles)
    )
    return reproduction.cell(
        part, label, rule, name, dim, shift, {"bounds": (-half, half), "start": (half / 2, half)},
        runs=runs, particles=size, max_evals=size + cost * GENERATIONS[dim],
        tolerance=1e-6 if dim == 2 else 1e-2, with_curve=part == "30-D",
    )  # fmt: skip


def protocol(full: bool) -> Iterator[Cell]:
    for shift, dim in product((False, True), MEANS):
        for name in MEANS[dim]:
            beta, gamma = NTVE.get(name, (0.5, 1))
            rivals = [alg.TPSO(), alg.IPSO(), alg.PSONTVE(beta=beta, gamma=gamma), alg.CenterPSO()]
            for rule in (RANK, *rivals, alg.FIPS(), alg.ScatterPSO(), alg.CLPSO(c=1.5)):
                runs = 3 if rule.name == "scatter-pso" and not full else 100
                imposed = replace(rule, **IMPOSED)
                yield cell(f"{dim}-D", rule.name, imposed, name, dim, runs, shift)
                if dim == 10 and not shift:
                    yield cell(
                        "reflecting", rule.name, replace(imposed, **DEFAULT_WALLS), name, dim, runs
                    )
            for label, rule in READINGS.items():
                yield cell(f"readings {dim}-D", label, rule, name, dim, 100, shift)
    for shift, name, label in product((False, True), ABLATION, ABLATION["sphere"]):
        on = {"social_impact": "L", "dependent_coefficients": "RC", "nonlinear_inertia": "IW"}
        switches: dict[str, Any] = {key: short in label.split("+") for key, short in on.items()}
        yield cell("ablation", label, replace(RANK, **switches), name, 10, 50, shift)
        if not shift:
            rule = replace(RANK, **switches, **DEFAULT_WALLS)
            yield cell("reflecting ablation", label, rule, name, 10, 50)
        if switches["social_impact"]:
            rule = replace(PRINTED, **switches)
            yield cell("printed ablation", f"{label}, as printed", rule, name, 10, 50, shift)
    for shift, name, low_alpha, low_beta in product((False, True), SWEPT, BUCKETS, BUCKETS):
        for alpha, beta in product(samples(low_alpha, full), samples(low_beta, full)):
            part, rule = f"buckets {low_alpha} {low_beta}", replace(RANK, alpha=alpha, beta=beta)
            yield cell(part, f"alpha {alpha}, beta {beta}", rule, name, 10, 50, shift, particles=20)
    for shift, name, m in product((False, True), ("sphere", *SWEPT), range(2, 11)):
        yield cell("m", f"m = {m}", replace(RANK, m=m), name, 10, 50, shift, particles=20)


def samples(low: float, full: bool) -> list[float]:
    """The paper draws ten values from each bucket. Its middle costs a hundredth of that."""
    offsets = Random(low).sample(range(1, 200), 10) if full else [100]
    return [round(low + offset / 1000, 3) for offset in offsets]


def buckets(results: Results, shifted: bool) -> str:
    """Figure 4: the median error of all runs in each pair of buckets."""
    pooled: dict[tuple[str, str], list[float]] = {}
    for row in (row for row in results.rows if row["shifted"] == shifted):
        pooled.setdefault((row["function"], row["part"]), []).extend(errors_of(row))
    names = {low: f"{low:g} to {low + 0.2:g}" for low in BUCKETS}
    lines = [
        [name, names[a], *(f"{median(pooled[name, f'buckets {a} {b}']):.3g}" for b in BUCKETS)]
        for name, a in product(SWEPT, BUCKETS)
    ]
    header = ["function", "alpha", *(f"beta {text}" for text in names.values())]
    runs = len(pooled[SWEPT[0], "buckets 0 0"])
    return f"Median errors of {runs} runs:\n\n{Table(header, lines, 2).markdown()}"


def successes_tested(analysis: Analysis) -> str:
    """Table 7, with Fisher's test beside Taillard's."""

    def code(counts: tuple[int, int, int, int], test: stats.Test) -> int:
        return 2 if counts[::2] == counts[1::2] else int(stats.verdict(test) == "win")

    columns = [
        [
            f"{code(c, stats.taillard(*c))} ({code(c, stats.fisher(*c))})"
            for c in analysis.successes(rival)
        ]
        for rival in analysis.rivals
    ]
    lines = list(zip(analysis.functions, *columns, strict=True))
    return Table(["function", *analysis.rivals], lines).markdown()


def overall(analyses: list[Analysis]) -> str:
    """Figures 8 and 9: the merit is a mean error over the worst algorithm's."""
    lines = []
    for name in analyses[0].algorithms:
        merits = [
            mean / (max(means) or 1)
            for a in analyses
            for mean, *means in zip(a.means(name), *map(a.means, a.algorithms), strict=True)
        ]
        averages = [fmean(a.means(name)) for a in analyses]
        rates = [claims.success_rate(a.cells[f, name]) for a in analyses for f in a.functions]
        lines.append(
            [name, *(f"{x:.3g}" for x in (fmean(merits), *averages, fmean(averages), fmean(rates)))]
        )
    dims = [f"mean, {dim}-D" for dim in MEANS]
    return Table(["algorithm", "mean merit", *dims, "overall", "success rate"], lines).markdown()


def page(results: Results) -> Iterator[str]:
    yield "## Verdicts (Tables 4 to 6)"
    yield results.verdicts("pso-rank", {f"{dim}-D": MEANS[dim] for dim in MEANS})
    for label in READINGS:
        yield results.verdicts(label, {f"readings {dim}-D": MEANS[dim] for dim in MEANS})
    for dim in MEANS:
        plain, moved = results.of(f"{dim}-D"), results.of(f"{dim}-D", shifted=True)
        yield f"## All eight algorithms in {dim} dimensions (Tables 4 to 7)"
        yield f"Mean errors:\n\n{beside(plain, MEANS[dim])}"
        yield f"With the optimum moved:\n\n{beside(moved)}"
        yield f"Success rates:\n\n{beside(plain, SUCCESS_RATES[dim], claims.success_rate)}"
        yield "Taillard's test (and Fisher's): 1 if PSO-rank succeeds more, 2 if both always do."
        yield successes_tested(plain)
    yield "## All eight in 10 dimensions, with our default start and walls"
    yield f"Mean errors:\n\n{beside(results.of('reflecting'), MEANS[10])}"
    yield "## Convergence in 30 dimensions (Figure 7)"
    yield results.curves("30-D", columns=3, generations=GENERATIONS[30])
    yield "## Overall (Figures 8 and 9)"
    yield "The paper gives PSO-rank the best of each measure, and a success rate above 0.92."
    yield "An algorithm's merit is its mean error over that of the worst one, so lower is better."
    yield overall([results.of(f"{dim}-D") for dim in MEANS])
    yield "## The three mechanisms (Table 3)"
    yield "L is social impact, RC dependent coefficients, and IW nonlinear inertia. Mean errors:"
    yield beside(results.of("ablation"), ABLATION)
    yield f"With the optimum moved:\n\n{beside(results.of('ablation', shifted=True))}"
    yield f"With our default start and walls:\n\n{beside(results.of('reflecting ablation'))}"
    for part in ("ablation", "printed ablation"):
        yield f"Verdicts of the {part}:\n\n{claims.verdict_grid(results.of(part), ABLATION)}"
    yield f"As printed:\n\n{beside(results.of('printed ablation'), ABLATION)}"
    yield f"As printed and moved:\n\n{beside(results.of('printed ablation', shifted=True))}"
    yield "## Alpha and beta (Figure 4)"
    yield f"The paper finds alpha 0.4 to 0.6 with beta 0.2 to 0.4 best. {buckets(results, False)}"
    yield f"With the optimum moved. {buckets(results, True)}"
    yield "## The inertia's m (Figure 6)"
    yield "The paper finds m = 3 best on Sphere, and m = 2 on the rest. Mean errors:"
    yield beside(results.of("m"))
    yield f"With the optimum moved:\n\n{beside(results.of('m', shifted=True))}"


PAPER = reproduction.Paper("pso_rank", "PSO-rank (Akbari and Ziarati, 2011)", protocol, page)

if __name__ == "__main__":
    PAPER.launch()
