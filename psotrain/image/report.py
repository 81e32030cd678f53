"""The table, the pictures and the report of a set of trials."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import Any

from psotrain.image import charts
from psotrain.image.charts import Cells, Code
from psotrain.image.files import write_image
from psotrain.image.picture import Picture
from psotrain.image.trials import GRAY_LEVELS_PER_LOSS, Trial
from psotrain.study.comparison import curve
from psotrain.study.output.results import read_results, write_results
from psotrain.study.output.tables import RECONSTRUCTED, Table, markdown_text, marked
from psotrain.support.files import prepare_folder, write_text

FILES = (
    "restored/*-ratio*-seed*.png",
    "sheet.png",
    "details.png",
    "curves-seconds.png",
    "curves-evals.png",
    "rate.png",
)

_COLUMNS = {
    "bits": ("bits", ".0f"),
    "bpp": ("bpp", ".3f"),
    "entropy bpp": ("entropy_bpp", ".3f"),
    "MSE": ("mse", ".2f"),
    "MAE": ("mae", ".2f"),
    "PSNR": ("psnr", ".2f"),
    "floor": ("floor_mse", ".2f"),
    "evaluations": ("evals", ",.0f"),
    "seconds": ("seconds", ".1f"),
}

_REPORT = """# Autoencoder: {title}

{protocol} The loss was {loss}. Each figure is the median of {runs}.

{table}

Errors are in gray levels, on the restored 8-bit image; PSNR is in dB. The floor is the MSE of the
test image's own principal components, which no network with a linear output can pass before its
output is rounded and clipped. `+readout` marks a hybrid, whose last layer comes from least squares,
and `+guide` one whose swarm searches along moves that each block's own error suggests. Both are
gradient-free. `+backprop` takes those moves from the chain rule, and is not.
`+box` is an algorithm exactly as it was published, with every weight between -1 and 1. Without it,
a swarm has whitened coordinates and step control.
A gradient step counts as two evaluations. Its learning rate comes from trial runs that are neither
counted nor timed.{marks}
{rounding}
![The original and the restored images](sheet.png)

![The busiest part of each, enlarged, and a map of its errors](details.png)

![Training error against seconds](curves-seconds.png)

![Training error against evaluations](curves-evals.png)
"""

_ROUNDING = """
Each code is rounded to the bits shown. The swarms and `ste` train through the rounding, and the
other gradient methods train without it. Every decoder is then fitted to its rounded codes. `bpp` is
the codes' bits per pixel at a fixed length, and `entropy bpp` with an ideal code for each unit.
Neither counts the decoder's weights.

![PSNR against bits per pixel](rate.png)
"""


def summary(trials: Sequence[Trial]) -> Table:
    """Return the median over the seeds."""
    columns = {name: column for name, column in _COLUMNS.items() if column[0] in trials[0].row}
    rows = [
        [method, f"1/{code.ratio}"]
        + [format(median(t.row[key] for t in cell), spec) for key, spec in columns.values()]
        for (code, method), cell in _cells(trials).items()
    ]
    return Table(["method", "ratio", *columns], rows)


def write_report(
    folder: Path, trials: Sequence[Trial], original: Picture, settings: Mapping[str, Any]
) -> None:
    prepare_folder(folder / "restored")
    rows, earlier, has_bits = [], _earlier_pictures(folder), "bits" in trials[0].row
    for trial in trials:
        pattern = "restored/{method}-ratio{ratio}" + "-bits{bits}" * has_bits + "-seed{seed}.png"
        stem = re.sub(r"[^\w+=.,()-]", "_", trial.row["method"].replace(" ", ""))
        name = pattern.format(**trial.row | {"method": stem})
        write_image(folder / name, trial.restored)
        rows.append(trial.row | {"restored": name})
    scale = GRAY_LEVELS_PER_LOSS[settings["loss"]]
    curves = [
        curve(h.evals, h.seconds, [scale * x for x in h]) for h in (t.history for t in trials)
    ]
    whole = [row | {"curve": each} for row, each in zip(rows, curves, strict=True)]
    write_results(folder, whole, settings, rows)
    for path in earlier - {folder / row["restored"] for row in rows}:
        path.unlink(missing_ok=True)

    cells = _cells(trials)
    if has_bits:
        charts.draw_rates(folder / "rate.png", cells)
    charts.draw_sheet(folder / "sheet.png", cells, original)
    charts.draw_details(folder / "details.png", cells, original)
    for against in ("seconds", "evals"):
        charts.draw_curves(folder / f"curves-{against}.png", cells, settings["loss"], against)

    train, runs = markdown_text(settings["train"]), len({row["seed"] for row in rows})
    protocol = f"Trained on a random half of the 8x8 blocks of {train}, and tested on the whole."
    if settings["test"] is not None:
        protocol = f"Trained on {train}, and tested on {markdown_text(settings['test'])}."
    report = _REPORT.format(
        title=markdown_text(original.name),
        protocol=protocol,
        loss=settings["loss"].upper(),
        runs="one seed" if runs == 1 else f"{runs} seeds",
        marks=f"\n{RECONSTRUCTED}" if any(name.endswith("(C)") for _, name in cells) else "",
        rounding=_ROUNDING * has_bits,
        table=summary(trials).markdown(),
    )
    write_text(folder / "report.md", report)


def _cells(trials: Sequence[Trial]) -> Cells:
    cells: Cells = {}
    for row, trial in ((trial.row, trial) for trial in trials):
        name = marked(row["method"], trial.is_reconstructed)
        cells.setdefault((Code(row["ratio"], row.get("bits")), name), []).append(trial)
    return cells


def _earlier_pictures(folder: Path) -> set[Path]:
    """Those that an earlier report in the folder wrote, and that this one may not."""
    rows = read_results(folder)[0] if (folder / "results.json").exists() else []
    listed = {folder / row["restored"] for row in rows}
    rates = {folder / "rate.png"} if any("bits" in row for row in rows) else set()
    return rates | listed.intersection(folder.glob(FILES[0]))
