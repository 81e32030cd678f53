"""`python -m experiments.speed`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from experiments.speed import (
    accuracy,
    codec,
    convergence,
    credit,
    episodes,
    generations,
    guide,
    models,
    processes,
    scaling,
)
from psotrain.cli.shell import Device, execute, new_app, split
from psotrain.image.files import SAMPLE, read_image
from psotrain.study.results import environment
from psotrain.support import checks

PARTS = (
    "accuracy,models,operations,generation,runs,pycma,floor,scaling,memory,guide,credit,neurons,"
    "episodes,ranks,codec,help"
)

app = new_app()


@app.command()
def main(
    parts: Annotated[str, typer.Option(help="The tables to make.")] = PARTS,
    rounds: Annotated[int, typer.Option(min=1, help="The turns that each entrant gets.")] = 15,
    peers: Annotated[bool, typer.Option(help="Whether to run the other libraries.")] = True,
    image: Annotated[Path, typer.Option(help="The image for the part `floor`.")] = SAMPLE,
    device: Device = "cpu",
) -> None:
    """Print tables of speed and memory, in Markdown."""
    target, picture = checks.real_device(device), read_image(image).gray()
    tables = {
        "accuracy": lambda: accuracy.to_accuracy(target),
        "models": lambda: models.evaluations(rounds, target),
        "operations": lambda: models.operations(target),
        "generation": lambda: generations.autoencoder(rounds, target, peers),
        "runs": lambda: generations.many_runs(rounds, target, peers),
        "pycma": lambda: generations.beside_pycma(rounds, target, peers),
        "floor": lambda: convergence.to_the_floor(picture, target),
        "scaling": lambda: scaling.tenfold(rounds, target),
        "memory": lambda: scaling.million_rows(target),
        "guide": lambda: guide.growth(rounds, target),
        "credit": lambda: credit.cosines(target),
        "neurons": lambda: credit.neurons(rounds, target),
        "episodes": lambda: episodes.shares_and_workers(rounds),
        "ranks": lambda: processes.two_ranks(rounds),
        "codec": codec.compress_and_decompress,
        "help": lambda: processes.help_time(rounds),
    }
    chosen = [checks.one_of("part", part, tables) for part in split("--parts", parts)]
    machine = "{processor}, {cores} cores, {threads} threads, torch {torch}".format(**environment())
    print(f"Measured on {target}: {machine}.")
    for part in chosen:
        print(f"\n{tables[part]()}", flush=True)


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.speed"))
