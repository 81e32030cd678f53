"""`python -m experiments.speed`."""

import os
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated
from unittest import mock

import torch
import typer

from experiments.common.tasks import run_tasks
from experiments.speed import (
    accuracy,
    codec,
    convergence,
    credit,
    episodes,
    generations,
    graphs,
    guide,
    loops,
    models,
    processes,
    scaling,
)
from experiments.speed.report import HEADINGS, tables
from psotrain.cli.shell import Device, execute, new_app, split
from psotrain.image.files import SAMPLE, read_image
from psotrain.study.output.results import Row, environment
from psotrain.support import checks

app = new_app()


@app.command()
def main(
    parts: Annotated[str, typer.Option(help="The tables to make.")] = ",".join(HEADINGS),
    rounds: Annotated[int, typer.Option(min=1, help="The turns that each entrant gets.")] = 5,
    peers: Annotated[bool, typer.Option(help="Whether to run others, and the compiler.")] = True,
    image: Annotated[Path, typer.Option(help="The image for the part `floor`.")] = SAMPLE,
    device: Device = "cpu",
    out: Path = Path("results/speed"),
) -> None:
    """Measure speed and memory, and print them in Markdown. An interrupted run resumes."""
    target, picture = checks.real_device(device), read_image(image).gray()
    makers: dict[str, Callable[[], Row]] = {
        "accuracy": partial(accuracy.to_accuracy, rounds, target),
        "floor": partial(convergence.to_the_floor, picture, rounds, target),
        "guide": partial(guide.growth, rounds, target, peers),
        "credit": partial(credit.cosines, target),
        "neurons": partial(credit.neurons, rounds, target),
        "models": partial(models.evaluations, rounds, target),
        "generation": partial(generations.autoencoder, rounds, target, peers),
        "graphs": partial(graphs.whole_calls, rounds, target),
        "runs": partial(generations.many_runs, rounds, target, peers),
        "pycma": partial(generations.beside_pycma, rounds, target, peers),
        "scaling": partial(scaling.tenfold, rounds, target),
        "memory": partial(scaling.million_rows, target),
        "loops": partial(loops.whole_calls, rounds),
        "wide": partial(loops.wide_layers, rounds, target),
        "no-data": partial(loops.beside_pycma, rounds),
        "episodes": partial(episodes.shares_and_workers, rounds),
        "ranks": partial(processes.two_ranks, rounds),
        "codec": codec.compress_and_decompress,
    }
    chosen = [checks.one_of("part", part, makers) for part in split("--parts", parts)]
    chosen = [part for part in chosen if part != "graphs" or target.type == "cuda"]
    machine = "{processor}, {cores} cores, {threads} threads, torch {torch}".format(**environment())
    if target.type == "cuda":
        machine = f"{torch.cuda.get_device_name(target)}, with {machine}"
    tasks = (({"part": part, "machine": f"{target}: {machine}"}, makers[part]) for part in chosen)
    # An empty cache, so that compiling takes what it does the first time.
    with TemporaryDirectory() as cache, mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=cache):
        rows = run_tasks(tasks, out, {"rounds": rounds, "peers": peers}, "{part}: done")
    print(tables(rows))


if __name__ == "__main__":
    sys.exit(execute(app, "python -m experiments.speed"))
