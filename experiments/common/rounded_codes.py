"""The image experiment with codes of a few bits, where the rounding leaves no gradient."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from statistics import median

from experiments.common.tasks import Task
from psotrain.image.files import read_image
from psotrain.image.picture import Picture
from psotrain.image.trials import run_trial
from psotrain.study import plots
from psotrain.study.methods import Method
from psotrain.study.results import Row
from psotrain.study.tables import Table

RATIO, BITS = 4, (1, 2, 4)
MAIN, OTHERS = ("pso-rank+guide", "ste"), ("pso-rank+readout", "adam")
HELD_OUT = "chelsea.png", "coffee.png", "coins.png", "moon.png", "rocket.jpg", "grass.png"
"""Photographs that come with scikit-image. Nothing was tuned on them."""
LINE = "{image}, {method}, {bits} bits, seed {seed}: {mse:.2f}"


def trials(pictures: Sequence[Picture], seeds: int, quick: bool) -> Iterator[Task]:
    """The other methods are far behind, and get one seed on two pictures."""
    plan = [
        *product(range(seeds), pictures, BITS, MAIN),
        *product([0], pictures[:3:2], BITS, OTHERS),
    ]
    return (_task(*each, 60 if quick else None) for each in plan)


def held_out_trials() -> Iterator[Task]:
    from skimage.data import data_dir

    paths = (Path(data_dir, name) for name in HELD_OUT)
    pictures = (Picture(path.stem, read_image(path).gray().pixels) for path in paths)
    return (_task(0, picture, 2, method) for picture in pictures for method in MAIN)


def _task(seed: int, picture: Picture, bits: int, method: str, evals: int | None = None) -> Task:
    def row() -> Row:
        found = run_trial(picture, None, Method(method), RATIO, seed, "mse", evals, bits=bits).row
        del found["seconds"]  # A long run shares the machine. `psotrain autoencode` times them.
        return {key: round(x, 4) if type(x) is float else x for key, x in found.items()}

    return {"image": picture.name, "method": method, "bits": bits, "seed": seed}, row


def draw_headline(rows: Sequence[Row], path: Path) -> None:
    """The README's picture, for the bundled photograph."""
    names = {
        "pso-rank+guide": "psotrain",
        "ste": "tuned Adam, straight-through",
        "adam": "tuned Adam, rounded afterwards",
    }
    figure, (panel,) = plots.panels(1, 1, (7.6, 2.6))
    for index, (method, name) in enumerate(names.items()):
        own = [row for row in rows if (row["image"], row["method"]) == ("camera", method)]
        errors = [median(row["mse"] for row in own if row["bits"] == bits) for bits in BITS]
        places = [place + 0.28 * (index - 1) for place in range(len(BITS))]
        bars = panel.bar(places, errors, 0.26, label=name, color=plots.style(index)["color"])
        panel.bar_label(bars, fmt="%.0f", padding=2)
    panel.set_xticks(range(len(BITS)), [f"{bits}-bit codes" for bits in BITS])
    panel.set(ylabel="MSE (lower is better)", title="A 64-16-64 autoencoder on a photograph")
    panel.margins(y=0.12)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    plots.save(figure, path)


def tables(rows: Sequence[Row]) -> str:
    lines = []
    for image, method in product(dict.fromkeys(row["image"] for row in rows), MAIN + OTHERS):
        own = [row for row in rows if (row["image"], row["method"]) == (image, method)]
        if all(cells := [[row for row in own if row["bits"] == bits] for bits in BITS]):
            figures = [
                "{:.1f} ({:.2f})".format(
                    *(median(r[k] for r in cell) for k in ("mse", "entropy_bpp"))
                )
                for cell in cells
            ]
            lines.append([image, method, str(min(map(len, cells))), *figures])
    header = ["image", "method", "seeds", *(f"{bits}-bit" for bits in BITS)]
    words = (
        f"At 1/{RATIO}, trained on half of the blocks. Each cell is the median MSE on the whole "
        "image, and in brackets the codes' entropy in bits per pixel. At a fixed length they take "
        f"{', '.join(f'{bits / RATIO:g}' for bits in BITS)}. `adam` trains without the rounding."
    )
    errors = {(row["image"], row["method"]): f"{row['mse']:.1f}" for row in rows}
    names = [Path(name).stem for name in HELD_OUT if (Path(name).stem, MAIN[-1]) in errors]
    held_out = Table(["MSE", *names], [[m, *(errors[x, m] for x in names)] for m in MAIN])
    return (
        f"## Photographs that nothing was tuned on\n\nWith 2-bit codes, and one seed.\n\n"
        f"{held_out.markdown()}\n\n"
        * bool(names)
        + f"## Results with rounded codes\n\n{words}\n\n{Table(header, lines, 2).markdown()}\n"
    )
