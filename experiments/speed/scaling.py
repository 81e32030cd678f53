"""How time and memory grow with the problem."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import torch
from torch import nn

import psotrain
from experiments.speed.report import measured
from experiments.speed.timing import generation, race, sample_blocks
from psotrain.image.autoencoder import build_autoencoder
from psotrain.study.output.results import Row

ROWS, PARTICLES, HIDDEN = 4096, 30, 16
MILLION = 1_000_000


@torch.no_grad()
def tenfold(rounds: int, device: torch.device) -> Row:
    sizes = {
        "4,096 rows, 30 particles, 2,128 weights": (ROWS, PARTICLES, HIDDEN),
        "ten times the rows": (10 * ROWS, PARTICLES, HIDDEN),
        "ten times the particles": (ROWS, 10 * PARTICLES, HIDDEN),
        "ten times the weights (164 hidden units)": (ROWS, PARTICLES, 164),
    }
    entrants = {
        name: generation(
            build_autoencoder(hidden, 0).to(device), sample_blocks(rows, device), "pso", n
        )
        for name, (rows, n, hidden) in sizes.items()
    }
    ms = race(entrants, 3 * rounds, device, calls=2)
    base = next(iter(ms.values()))
    rows = [(name, time, time / base) for name, time in ms.items()]
    return measured("A generation of `pso`.", ["", "ms", "ratio"], rows)


class Custom(nn.Sequential):
    """Not a plain stack, and so scored on the tuned path."""


def _extra_megabytes(kind: str, device: torch.device) -> float:
    """Return how far `fit` raises the peak memory of a fresh process, above that of its data."""
    x = torch.randn(MILLION, 64, device=device)
    model = (Custom if kind == "tuned" else nn.Sequential)(*build_autoencoder(HIDDEN, 0)).to(device)
    readout, before = "solve" if kind == "stack, readout" else "search", peak_memory(device)
    psotrain.fit(model, (x, x), nn.MSELoss(), readout=readout, max_evals=60, progress=False)
    return (peak_memory(device) - before) / 1e6


def peak_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def million_rows(device: torch.device) -> Row:
    rows = []
    for kind in ("stack", "stack, readout", "tuned"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            rows.append((kind, round(process.submit(_extra_megabytes, kind, device).result())))
    title = "Peak memory of `fit` beyond its data, with a million rows of 64 inputs."
    return measured(title, ["evaluator", "MB"], rows)
