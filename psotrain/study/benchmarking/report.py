"""The report of `psotrain bench`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from psotrain.study.benchmarking import bbob, charts
from psotrain.study.benchmarking.analysis import ORIGIN_FACTOR, SOLVED, Analysis
from psotrain.study.output.tables import RECONSTRUCTED, Table, markdown_text
from psotrain.support.files import write_text

_ERRORS = """# Benchmark

{runs} runs of {max_evals:,} evaluations in {dim} dimensions, from seed {seed}.{moved}
A run succeeds at an error of {tolerance:g} or less. SP, the success performance, is the mean
evaluations of the successful runs over the success rate: what one success costs.{marks}

{table}
"""

_TESTS = """## Tests

Each count is wins/ties/losses of {control} over the functions, two-sided at 5%. Rank-sum and
Welch's t-test compare errors. Taillard's and Fisher's tests compare success rates; Taillard's is
reconstructed, and rejects too often. The signed-rank test pairs the mean errors: R+ sums the
ranks of the differences that favour {control}, and R- those of the others.

{pairwise}

Friedman's test of the mean errors gives a chi-square of {chi_square:.3f} and p = {p:.3g}. The other
columns compare each mean rank with that of {control}.

{post_hoc}
"""

_TARGETS = """## Targets

Each run has 51 targets, which are errors from 100 down to 1e-8. It stops at the last one.

{table}

![The share of targets reached against evaluations](targets.png)
"""

_SIGNS = (
    " A sign says whether an algorithm is better than {control} (+), no different (=) or worse (-)"
    " by the two-sided rank-sum test at 5%."
)

FILES = ("table.tex", "convergence.png", "boxplots.png", "ranks.png", "targets.png")

_PICTURES = """## Pictures

![Median error. With up to three algorithms, a band lies between the quartiles](convergence.png)

![Final errors: the median, the quartiles and the extremes](boxplots.png)

![Mean ranks](ranks.png)
"""


def origin_finding(analysis: Analysis) -> str:
    names = sorted({line[0] for line in analysis.origin_dependence().rows})
    if not names:
        return "No algorithm's result depends on the optimum being at the origin."
    return f"These results depend on the optimum being at the origin: {', '.join(names)}."


def targets_reached(analysis: Analysis) -> Table:
    shares = {
        name: bbob.share_reached([analysis.cells[f, name] for f in analysis.functions])[-1]
        for name in analysis.algorithms
    }
    return Table(["algorithm", "targets reached"], [[n, f"{s:.1%}"] for n, s in shares.items()])


def write_report(folder: Path, analysis: Analysis, settings: Mapping[str, Any]) -> None:
    marks = f" {RECONSTRUCTED}" if analysis.has_reconstructions else ""
    changes = [word for key, word in (("shift", "shifted"), ("rotate", "rotated")) if settings[key]]
    moved = f" The functions are {' and '.join(changes)}." if changes else ""
    parts = [
        _ERRORS.format(**settings, moved=moved, marks=marks, table=analysis.summary().markdown())
    ]
    if settings["shift"]:
        table = analysis.origin_dependence()
        parts.append(
            f"## The origin\n\n{markdown_text(origin_finding(analysis))} Each cell was also run "
            f"unshifted, and counts if the shift makes its median error {ORIGIN_FACTOR} times "
            f"worse, beyond chance. Errors below {SOLVED:g} count as equal.\n"
            + (f"\n{table.markdown()}\n" if table.rows else "")
        )
    if analysis.rivals:
        tables = {
            "pairwise": analysis.pairwise().markdown(),
            "post_hoc": analysis.post_hoc().markdown(),
        }
        control = markdown_text(analysis.control)
        parts.append(_TESTS.format(control=control, **analysis.friedman()._asdict(), **tables))

    if "targets" in (rows := list(analysis.cells.values()))[0]:
        bbob.draw_targets(rows, folder / "targets.png")
        parts.append(_TARGETS.format(table=targets_reached(analysis).markdown()))
    charts.draw_convergence(analysis, folder / "convergence.png")
    charts.draw_boxes(analysis, folder / "boxplots.png")
    charts.draw_mean_ranks(analysis, folder / "ranks.png")
    signs = _SIGNS.format(control=analysis.control) * bool(analysis.rivals)
    caption = f"Mean error (SD) of {analysis.runs} runs, with the lowest in bold.{signs}{marks}"
    write_text(folder / "table.tex", analysis.means_table().latex(caption))
    write_text(folder / "report.md", "\n".join([*parts, _PICTURES]))
