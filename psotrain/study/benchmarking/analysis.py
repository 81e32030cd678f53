"""The tables of a grid of algorithms and functions."""

from collections.abc import Sequence
from statistics import median

from psotrain import stats
from psotrain.study.benchmarking.grid import errors_of
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table, marked

SOLVED = 1e-8
"""Away from the origin, rounding alone can account for errors below this."""
ORIGIN_FACTOR = 100


class Analysis:
    """Rows by function and algorithm, in the order given. The first algorithm is the control."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.cells = {
            (
                row["function"],
                marked(row.get("label") or row["algorithm"], row["grade"] == "C"),
            ): row
            for row in rows
        }
        self.functions = list({function: None for function, _ in self.cells})
        self.algorithms = list({algorithm: None for _, algorithm in self.cells})
        self.control, *self.rivals = self.algorithms
        self.runs = min(len(row["errors"]) for row in rows)
        self.has_reconstructions = any(row["grade"] == "C" for row in rows)

    def errors(self, function: str, algorithm: str) -> list[float]:
        return errors_of(self.cells[function, algorithm])

    def means(self, algorithm: str) -> list[float]:
        return [stats.summarise(self.errors(f, algorithm)).mean for f in self.functions]

    def summary(self) -> Table:
        lines = []
        for (function, algorithm), row in self.cells.items():
            figures = [f"{value:.3g}" for value in stats.summarise(errors_of(row))]
            success = ["", ""]
            if (evals := row["evals_to_success"]) is not None:
                rate = 1 - evals.count(None) / len(evals)
                success = [f"{rate:.0%}", f"{stats.success_performance(evals):.3g}" if rate else ""]
            lines.append([function, algorithm, *figures, *success])
        return Table(["function", "algorithm", "mean", "SD", "median", "success", "SP"], lines, 2)

    def means_table(self) -> Table:
        """Each function's lowest mean is bold, and a sign gives each rival's rank-sum test."""
        lines, bold = [], set()
        totals = {rival: [0, 0, 0] for rival in self.rivals}
        for row, function in enumerate(self.functions):
            errors = {name: self.errors(function, name) for name in self.algorithms}
            cells = {a: "{:.2e} ({:.1e})".format(*stats.summarise(e)) for a, e in errors.items()}
            means = [float(cell.split()[0]) for cell in cells.values()]  # Ties as they are printed.
            bold |= {(row, 1 + i) for i, mean in enumerate(means) if mean == min(means)}
            for rival in self.rivals:
                test = stats.rank_sum(errors[rival], errors[self.control])
                outcome = list(stats.win_tie_loss([test])).index(1)
                cells[rival] += f" {'+=-'[outcome]}"
                totals[rival][outcome] += 1
            lines.append([function, *cells.values()])
        counts = ["/".join(map(str, total)) for total in totals.values()]
        last = [["+/=/-", "", *counts]] if counts else []
        return Table(["function", *self.algorithms], lines + last, bold=bold)

    def pairwise(self) -> Table:
        """The control against each rival, over all functions."""
        lines = []
        for rival in self.rivals:
            pairs = [(self.errors(f, self.control), self.errors(f, rival)) for f in self.functions]
            counts = [
                [stats.rank_sum(*pair) for pair in pairs],
                [stats.t_test(*pair) for pair in pairs] if self.runs > 1 else [],
                [stats.taillard(*counts) for counts in self.successes(rival)],
                [stats.fisher(*counts) for counts in self.successes(rival)],
            ]
            ours, theirs = self.means(self.control), self.means(rival)
            plus, minus = stats.signed_rank(ours, theirs), stats.signed_rank(theirs, ours)
            lines.append(
                [rival]
                + ["{}/{}/{}".format(*stats.win_tie_loss(t)) if t else "" for t in counts]
                + [f"{plus.statistic:g}", f"{minus.statistic:g}", f"{plus.p:.3g}"]
            )
        header = ["rank-sum", "t-test", "Taillard (C)", "Fisher", "R+", "R-", "signed-rank p"]
        return Table([f"{self.control} against", *header], lines)

    def successes(self, rival: str) -> list[tuple[int, int, int, int]]:
        """Return the control's successes and runs, and the rival's, on each function."""
        pairs = (
            [self.cells[function, name]["evals_to_success"] for name in (self.control, rival)]
            for function in self.functions
        )
        return [
            (len(a) - a.count(None), len(a), len(b) - b.count(None), len(b)) for a, b in pairs if a
        ]

    def friedman(self) -> stats.Friedman:
        if not self.rivals:
            return stats.Friedman({self.control: 1}, 0, 1)
        return stats.friedman({algorithm: self.means(algorithm) for algorithm in self.algorithms})

    def post_hoc(self) -> Table:
        ranks = self.friedman().mean_ranks
        contrasts = stats.post_hoc(ranks, len(self.functions), self.control)
        lines = [
            [name, f"{ranks[name]:.2f}", *(f"{x:.3g}" for x in contrasts.get(name, ()))]
            for name in sorted(ranks, key=ranks.__getitem__)
        ]
        header = ["algorithm", "mean rank", "z", "p", "Bonferroni-Dunn", "Holm", "Hochberg"]
        return Table(header, [line + [""] * (len(header) - len(line)) for line in lines])

    def origin_dependence(self) -> Table:
        """The cells that do far better with the optimum at the origin."""
        lines = [
            [algorithm, function, f"{median(unshifted):.3g}", f"{median(errors_of(row)):.3g}"]
            for (function, algorithm), row in self.cells.items()
            if "unshifted_errors" in row
            and depends_on_origin(unshifted := errors_of(row, "unshifted_errors"), errors_of(row))
        ]
        return Table(
            ["algorithm", "function", "median, unshifted", "median, shifted"], sorted(lines), 2
        )


def depends_on_origin(unshifted: Sequence[float], shifted: Sequence[float]) -> bool:
    """Whether moving the optimum makes the median error 100 times worse, and not by chance."""
    if median(shifted) < ORIGIN_FACTOR * max(median(unshifted), SOLVED):
        return False
    # With few runs no p is small enough, and then the two samples must not overlap.
    return stats.rank_sum(unshifted, shifted).p < 0.01 or max(unshifted) < min(shifted)
