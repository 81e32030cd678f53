"""The image experiment of Akbari and Ziarati (2011), section 5.6 and Table 8.

The paper gives no block size, activation, training share or budget. Blocks of 8x8 with 16, 8 and 4
hidden units fit its figures. Blocks of 4x4 cannot: their floors on Lena are 27.7, 66.3 and 131.7.
"""

import sys
from collections.abc import Iterator
from functools import partial
from itertools import chain, product
from pathlib import Path
from statistics import median
from typing import Annotated, Any

import typer

from experiments.common import claims, paper_images, paper_pictures, rounded_codes
from experiments.common.tasks import Task, run_tasks
from psotrain.algorithms.registry import REGISTRY
from psotrain.cli.shell import execute, new_app, note, parse_ratios, split
from psotrain.image.files import SAMPLE, read_image
from psotrain.image.picture import Picture
from psotrain.image.trials import default_evals, run_trial
from psotrain.study.methods import Method
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table, marked
from psotrain.support import checks
from psotrain.support.files import write_text

DATA = Path(__file__).parents[1] / "data"
FREE = SAMPLE, DATA / "samples" / "astronaut.png", DATA / "samples" / "brick.png"
METHODS = "auto,ensemble,pso-rank+readout,pso-rank,pso-rank+box,bp,adam,adam+readout,pso-bp"
MAE_METHODS = ("pso-rank", "bp", "adam", "pso-bp")
OTHER_PAPERS = ("pso-ils", "mslpso", "pso-ws", "mpso-cis")
FURTHER = [(name + readout, "mse") for readout in ("+readout", "") for name in OTHER_PAPERS]
FURTHER += [(name, "mae") for name in MAE_METHODS]
ALL_WEIGHTS_EVALS = 300_000
"""For experiment 1. Experiment 2 has twice the blocks, and half as many."""

# Table 8, as (MSE, MAE) at 1/4, 1/8 and 1/16. It names no image; its figures fit Lena.
TABLE_8 = {
    ("lena", "lena"): {
        "bp": {4: (34.96, 3.16), 8: (76.37, 5.67), 16: (186.84, 7.92)},
        "pso-bp": {4: (19.74, 3.21), 8: (54.37, 4.17), 16: (133.4, 6.73)},
        "pso-rank": {4: (17.31, 2.36), 8: (48.93, 3.81), 16: (103.42, 4.56)},
    },
    ("peppers", "lena"): {
        "bp": {4: (41.31, 3.85), 8: (88.54, 5.97), 16: (216.31, 8.59)},
        "pso-bp": {4: (22.96, 2.68), 8: (61.58, 4.31), 16: (146.41, 7.34)},
        "pso-rank": {4: (21.43, 2.64), 8: (56.39, 4.18), 16: (112.67, 6.61)},
    },
}

PREFACE = (
    "Made by `python -m experiments.image_compression`. Each cell is the median MSE / MAE over the "
    "seeds, in gray levels, on the restored 8-bit image. The floor is the MSE of the test image's "
    'own principal components, and "PCA" that of the training blocks\' components. `+readout` '
    "marks a hybrid with a least-squares last layer. `pso-rank+box` is the rule exactly as it was "
    "published, with weights between -1 and 1. Plain `pso-rank` has whitening and step control. "
    "`auto` is the default of `fit`, which here is `pso-rank+guide`. "
    "A gradient step counts as two evaluations."
)
QUICK = "**This is a quick run, on a tiny budget. It checks the set-up, and gives no verdict.**\n"

app = new_app()


@app.command()
def main(
    images: Annotated[Path, typer.Option(help="The folder with Lena and Peppers.")] = DATA
    / "images",
    download: Annotated[bool, typer.Option("--download", help="Fetch them into it.")] = False,
    free: Annotated[bool, typer.Option("--free", help="Use two free images instead.")] = False,
    parts: Annotated[
        str, typer.Option(help="The paper's own experiments, and the one with rounded codes.")
    ] = "paper,bits",
    methods: Annotated[str, typer.Option(help="As for psotrain autoencode.")] = METHODS,
    ratios: str = "4,8,16",
    seeds: Annotated[int, typer.Option(min=1)] = 3,
    further_seeds: Annotated[
        int, typer.Option(min=0, help="For the other papers' algorithms, and training on the MAE.")
    ] = 1,
    quick: Annotated[bool, typer.Option("--quick", help="One seed and a tiny budget.")] = False,
    out: Path = Path("results/image_compression"),
) -> None:
    """Rerun both experiments on both images. An interrupted run resumes."""
    plan = [(Method(name), "mse", seeds) for name in split("--methods", methods)]
    plan += [(Method(name), loss, further_seeds) for name, loss in FURTHER]
    ratio_list, (first, second) = parse_ratios(ratios), _pictures(images, download, free)

    pairs = [(first, None), (second, first), (second, None), (first, second)]

    def folder(train: Picture, test: Picture | None) -> Path:
        return out / f"{train.name}-to-{(test or train).name}"

    def trials() -> Iterator[Task]:
        for seed, (train, test), ratio, (method, loss, count) in product(
            range(1 if quick else max(seeds, further_seeds)), pairs, ratio_list, plan
        ):
            key = {"train": train.name, "test": (test or train).name, "method": method.name}
            evals = 60 if quick else _evals(method, test is None)
            if seed < count:
                kept = None if (method.name, loss) in FURTHER else folder(train, test)
                trial = partial(_trial, kept, train, test, method, ratio, seed, loss, evals)
                yield key | {"loss": loss, "ratio": ratio, "seed": seed}, trial

    line = "{train} -> {test}, {method} on {loss}, 1/{ratio}, seed {seed}: {mse:.2f}"
    settings, texts = {"images": [first.name, second.name], "quick": quick}, []
    chosen = [checks.one_of("part", part, ("paper", "bits")) for part in split("--parts", parts)]
    if "paper" in chosen:
        texts.append(tables(run_tasks(trials(), out, settings, line), quick))
        texts += [paper_pictures.draw(folder(a, b), b or a) for a, b in pairs]
    if "bits" in chosen:
        pictures = list({x.name: x for x in (first, second, *_free(*FREE))}.values())
        tasks = rounded_codes.trials(pictures[: 1 if quick else None], 1 if quick else seeds, quick)
        tasks = chain(tasks, () if quick else rounded_codes.held_out_trials())
        texts.append(
            rounded_codes.tables(run_tasks(tasks, out / "bits", settings, rounded_codes.LINE))
        )
    texts = [QUICK, *texts] if quick else [*texts, claims.LEGEND]
    write_text(out / "report.md", text := "\n".join(["# The image experiment\n", *texts]))
    print(text)


def _trial(folder: Path | None, *arguments: Any) -> Row:
    row = (trial := run_trial(*arguments)).row
    if folder is not None:
        paper_pictures.keep(folder, trial)
    del row["seconds"]  # A long run shares the machine. `psotrain autoencode` times them.
    return {key: round(value, 6) if type(value) is float else value for key, value in row.items()}


def tables(rows: list[Row], quick: bool = False) -> str:
    parts = [PREFACE]
    for train, test in {(row["train"], row["test"]): None for row in rows}:
        title = f"Experiment 2: trained on {train}, tested on {test}"
        if train == test:
            title = f"Experiment 1: trained on half of {train}, tested on the whole"
        cells = [row for row in rows if (row["train"], row["test"]) == (train, test)]
        published = TABLE_8.get((train, test), {})
        parts += [f"## {title}", _table(cells, published).markdown()]
        if quick:
            continue
        if judged := _verdicts(cells, published.get("pso-rank", {})):
            parts.append(judged)
        if impossible := _below_pca(cells, published):
            parts.append(f"Below what PCA gives on our copy of the image: {impossible}.")
    return "\n\n".join(parts) + "\n"


Published = dict[str, dict[int, tuple[float, float]]]


def _table(rows: list[Row], published: Published) -> Table:
    ratios = sorted({row["ratio"] for row in rows})

    def cells(of: list[Row], *keys: str) -> list[str]:
        groups = [[row for row in of if row["ratio"] == ratio] for ratio in ratios]
        return [" / ".join(f"{median(r[k] for r in g):.2f}" for k in keys if g) for g in groups]

    one_per_seed = list({(row["ratio"], row["seed"]): row for row in rows}.values())
    lines = [
        [name, "", "", "", *cells(one_per_seed, key)]
        for name, key in (("floor", "floor_mse"), ("PCA", "pca_mse"))
    ]
    order = [(name, "mse") for name in METHODS.split(",")] + FURTHER
    for method, loss in dict.fromkeys(order + [(r["method"], r["loss"]) for r in rows]):
        if own := [row for row in rows if (row["method"], row["loss"]) == (method, loss)]:
            name, evals = marked(method, _is_reconstructed(method)), own[0]["evals"]
            seeds = len({row["seed"] for row in own})
            lines.append([name, loss.upper(), str(seeds), f"{evals:,}", *cells(own, "mse", "mae")])
    for method, figures in published.items():
        theirs = ["{:.2f} / {:.2f}".format(*figures[r]) if r in figures else "" for r in ratios]
        lines.append([f"Table 8: {method}", "", "", "", *theirs])
    header = ["method", "loss", "seeds", "evaluations", *(f"1/{ratio}" for ratio in ratios)]
    return Table(header, lines, 2)


def _is_reconstructed(method: str) -> bool:
    """A variant of the user's own is stored under a name that psotrain does not know."""
    return method == "pso-bp" or getattr(REGISTRY.get(method.split("+")[0]), "grade", "") == "C"


def _verdicts(rows: list[Row], figures: dict[int, tuple[float, float]]) -> str:
    """Hold PSO-rank to each figure of Table 8, trained on that figure's loss."""
    lines, verdicts = [], []
    for (index, loss), ratio in product(enumerate(("mse", "mae")), figures):
        key = {"method": "pso-rank", "loss": loss, "ratio": ratio}
        if errors := [row[loss] for row in rows if key.items() <= row.items()]:
            claim, ours = figures[ratio][index], median(errors)
            verdicts.append(claims.verdict(ours, claim, can_be_zero=False))
            lines.append([f"{loss.upper()} at 1/{ratio}", f"{claim}", f"{ours:.2f}", verdicts[-1]])
    table = Table(["figure", "published", "measured", "verdict"], lines).markdown()
    return f"`pso-rank`: {claims.tally(verdicts)}.\n\n{table}" if lines else ""


def _below_pca(rows: list[Row], published: Published) -> str:
    key = "floor_mse" if rows[0]["train"] == rows[0]["test"] else "pca_mse"
    limits = {row["ratio"]: row[key] for row in rows}
    return ", ".join(
        f"the paper's {method} at 1/{ratio} ({mse} against {limits[ratio]:.2f})"
        for method, figures in published.items()
        for ratio, (mse, _) in figures.items()
        if mse < limits.get(ratio, 0)
    )


def _evals(method: Method, on_half: bool) -> int | None:
    searches_all = method.rule and not method.is_guided and method.readout == "search"
    return ALL_WEIGHTS_EVALS // (1 if on_half else 2) if searches_all else default_evals(method)


def _free(*paths: Path) -> list[Picture]:
    return [Picture(path.stem, read_image(path).gray().pixels) for path in paths]


def _pictures(folder: Path, download: bool, free: bool) -> list[Picture]:
    if free:
        return _free(*FREE[:2])
    if download:
        note(paper_images.RIGHTS)
        for name in paper_images.PINNED:
            paper_images.download(name, folder)
    return [paper_images.load(name, folder) for name in paper_images.PINNED]


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.image_compression"))
