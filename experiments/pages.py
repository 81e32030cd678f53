"""Rewrites the tables and pictures of the docs from the committed results."""

import re
from pathlib import Path

from experiments import (
    bbob,
    black_boxes,
    estimators,
    image_compression,
    loops,
    mpso_cis,
    mslpso,
    networks,
    opaque,
    overview,
    planning,
    policies,
    pso_ils,
    pso_rank,
    pso_ws,
    rate_distortion,
    small_networks,
    training,
)
from experiments.common import rounded_codes
from experiments.speed import report as speed
from psotrain.study.benchmarking.grid import find_rows
from psotrain.study.output.results import Row, read_results
from psotrain.support.files import write_text

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"
MARK = "<!-- `python -m experiments.pages` writes the rest of this page. -->"


def pages(draw: bool) -> dict[Path, str]:
    """Return each page's text: its own words down to the mark, and then the tables."""
    pictures = DOCS / "images" if draw else None
    tables = {
        "compression": rate_distortion.tables(_stored("rate_distortion"), pictures),
        "papers/image-experiment": image_compression.tables(_stored("image_compression")),
        "autoencoder": rounded_codes.tables(_stored("image_compression/bits")),
        "black-boxes": black_boxes.tables(_stored("black_boxes"), pictures),
        "small-networks": small_networks.tables(_stored("small_networks")),
        "bbob": bbob.tables(_stored("bbob"), pictures),
        "swarm-or-backprop": training.tables(_stored("training")),
        "networks": networks.tables(_stored("networks")),
        "loops": loops.tables(_stored("loops"), pictures),
        "policies": policies.tables(_stored("policies"), pictures),
        "performance": speed.tables(_stored("speed")),
        "plans": planning.tables(_stored("planning")),
        "losses": opaque.tables(_stored("opaque")),
        "estimators": estimators.tables(_stored("estimators")),
    }
    for script in (pso_rank, pso_ils, mslpso, pso_ws, mpso_cis, overview):
        paper = script.PAPER
        identities = [cell.identity for cell in paper.protocol(False)]
        rows = find_rows(identities, _stored(paper.name))
        if len(rows) < len(identities):
            raise ValueError(f"{RESULTS / paper.name} lacks cells; run experiments.{paper.name}")
        name = "README" if script is overview else paper.name.replace("_", "-")
        tables[f"papers/{name}"] = paper.tables(list(rows.values()), pictures)
    return {DOCS / f"{name}.md": _page(name, text) for name, text in tables.items()}


def _page(name: str, tables: str) -> str:
    words = (DOCS / f"{name}.md").read_text("utf-8").partition(MARK)[0]
    images = "../" * name.count("/") + "images"
    return f"{words}{MARK}\n\n" + re.sub(r"\]\((.*\.png)\)", rf"]({images}/\1)", tables)


def _stored(name: str) -> list[Row]:
    return read_results(RESULTS / name)[0]


if __name__ == "__main__":
    for path, text in pages(draw=True).items():
        write_text(path, text)
