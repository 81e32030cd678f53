"""The image experiment with codes of a few bits, where the rounding leaves no gradient."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median

from experiments.common.tasks import Task
from psotrain.image.picture import Picture
from psotrain.image.trials import run_trial
from psotrain.study import plots
from psotrain.study.methods import Method
from psotrain.study.results import Row
from psotrain.study.tables import Table

RATIO, BITS = 4, (1, 2, 4)
MAIN, OTHERS = ("pso-rank+guide", "ste"), ("pso-rank+readout", "adam")
LINE = "{image}, {method}, {bits} bits, seed {seed}: {mse:.2f}"


def trials(pictures: Sequence[Picture], seeds: int, quick: bool) -> Iterator[Task]:
    """The other methods are far behind, and get one seed on two pictures."""

    def row(picture: Picture, method: str, bits: int, seed: int) -> Row:
        found = run_trial(
            picture, None, Method(method), RATIO, seed, "mse", 60 if quick else None, bits=bits
        ).row
        del found["seconds"]  # A long run shares the machine. `psotrain autoencode` times them.
        return {key: round(x, 4) if type(x) is float else x for key, x in found.items()}

    plan = [
        *product(range(seeds), pictures, BITS, MAIN),
        *product([0], pictures[:3:2], BITS, OTHERS),
    ]
    for seed, picture, bits, method in plan:
        key = {"image": picture.name, "method": method, "bits": bits, "seed": seed}
        yield key, partial(row, picture, method, bits, seed)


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
    return f"## Results with rounded codes\n\n{words}\n\n{Table(header, lines, 2).markdown()}\n"
