"""The image experiment with codes of a few bits, where the rounding leaves no gradient."""

from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from statistics import median

from experiments.common.tasks import Task
from psotrain.image.files import read_image
from psotrain.image.picture import Picture
from psotrain.image.trials import run_trial
from psotrain.study.methods import Method
from psotrain.study.output.results import Row
from psotrain.study.output.tables import Table

RATIO, BITS = 4, (1, 2, 4)
MAIN, OTHERS = ("pso-rank+guide", "pso-rank+backprop", "ste"), ("pso-rank+readout", "adam")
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


def tables(rows: Sequence[Row]) -> str:
    def cell(image: str, bits: int, methods: Sequence[str] = MAIN) -> str:
        own = [row for row in rows if (row["image"], row["bits"]) == (image, bits)]
        errors = ([row["mse"] for row in own if row["method"] == method] for method in methods)
        return " / ".join(f"{median(each):.1f}" for each in errors if each)

    held_out = [Path(name).stem for name in HELD_OUT]
    lines = [
        [x + " (held out)" * (x in held_out), *(cell(x, b) for b in BITS), cell(x, 2, OTHERS)]
        for x in sorted(dict.fromkeys(row["image"] for row in rows), key=held_out.__contains__)
    ]
    seeds = len({row["seed"] for row in rows})
    header = ["image", *(f"{bits}-bit" for bits in BITS), f"2-bit: {' / '.join(OTHERS)}"]
    return (
        f"Made by `python -m experiments.image_compression --parts bits --seeds {seeds}`. Each "
        f"cell is the median MSE of `{'` / `'.join(MAIN)}` at 1/{RATIO}, trained on half of the "
        "blocks. Only the first is gradient-free.\n\n"
        f"{Table(header, lines).markdown()}\n"
    )
