"""Keeps a report from writing over files that psotrain did not write."""

from collections.abc import Iterable
from pathlib import Path

from psotrain.study.output.results import read_results
from psotrain.support.files import check_replaceable

PICTURE_FORMATS = ("png", "pdf", "svg")
_SHARED = ("report.md", "results.json", "results.csv")
_TITLES = {"autoencode": "# Autoencoder: ", "bench": "# Benchmark\n", "compare": "# Comparison\n"}


def check_overwrite(folder: Path, command: str, patterns: Iterable[str]) -> None:
    """Refuse a folder unless the files that would be replaced come from the same command."""
    has_results = (folder / "results.json").exists()
    if has_results and read_results(folder)[1].get("command") != command:
        raise ValueError(f"{folder} holds another command's results; choose another with --out")
    twins = {x.replace(".png", f".{suffix}") for x in patterns for suffix in PICTURE_FORMATS}
    for path in (p for x in (*_SHARED, *sorted(twins)) for p in folder.glob(x)):
        check_replaceable(path)
        text = path.read_text("utf-8", "replace") if path.name == "report.md" else _TITLES[command]
        if not (has_results and text.startswith(_TITLES[command])):
            raise ValueError(f"{path} is not psotrain's: move it, or choose another folder")
