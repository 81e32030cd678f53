"""`results.json` and `results.csv`."""

import csv
import io
import json
import math
import os
import platform
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

import psotrain
from psotrain.support.files import write_text

FORMAT = 1
_MAY_GROW = ("functions", "algorithms")
"""Settings that say which cells there are, and not how each was made."""

Row = dict[str, Any]


def environment() -> dict[str, object]:
    return {
        "psotrain": psotrain.__version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
        "processor": _processor(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
    }


def write_results(
    folder: Path,
    rows: Sequence[Row],
    settings: Mapping[str, object],
    csv_rows: Iterable[Row] | None = None,
) -> None:
    """Write both files. JSON has no infinity, so a number that is not finite becomes null."""
    head = {"format": FORMAT, "settings": settings, "versions": environment()}
    lines = ",\n".join(json.dumps(_finite(row)) for row in rows)  # One row a line diffs well.
    write_text(folder / "results.json", f'{json.dumps(head)[:-1]}, "results": [\n{lines}\n]}}\n')

    table, rows = io.StringIO(), list(rows if csv_rows is None else csv_rows)
    columns = list({key: None for row in rows for key in row})
    writer = csv.DictWriter(table, columns)  # With a plain \n to end lines, \r would go unquoted.
    writer.writeheader()
    writer.writerows({key: _csv_cell(value) for key, value in row.items()} for row in rows)
    write_text(folder / "results.csv", table.getvalue())


def read_results(folder: Path) -> tuple[list[Row], dict[str, Any]]:
    """Return the rows and the settings."""
    path = folder / "results.json"
    try:
        stored = json.loads(path.read_bytes())
        version, rows, settings = stored["format"], stored["results"], stored["settings"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged, or is not a psotrain results file") from None
    if version != FORMAT:
        raise ValueError(f"{path} has format {version!r}, which needs a newer psotrain")
    return rows, settings


def resume_results(folder: Path, settings: Mapping[str, object]) -> list[Row]:
    """Return the rows already in the folder, if any. Refuse those made with other settings."""
    if not (folder / "results.json").exists():
        return []
    rows, stored = read_results(folder)
    for key, value in json.loads(json.dumps(settings)).items():
        is_new = key in _MAY_GROW or (key.startswith("the values of") and key not in stored)
        if stored.get(key) != value and not is_new:
            raise ValueError(
                f"{folder} holds results made with other settings ({key} was "
                f"{stored.get(key)!r}, and is now {value!r}); choose another folder with --out"
            )
    return rows


def quartiles(runs: ArrayLike) -> np.ndarray:
    """Return the three quartiles over the first axis. The middle one is the tables' median."""
    # The outer two are not interpolated, which would turn an infinite loss into NaN.
    low, high = np.quantile(np.asarray(runs), [0.25, 0.75], axis=0, method="nearest")
    return np.stack([low, np.median(np.asarray(runs), axis=0), high])


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _csv_cell(value: object) -> object:
    """A spreadsheet would run text that begins like a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
