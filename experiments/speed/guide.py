"""How the guide's time and memory grow with the network."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn

import psotrain
from experiments.common.fashion import dense
from experiments.common.rivals import bare_guide
from experiments.speed.report import measured
from experiments.speed.scaling import peak_memory
from experiments.speed.timing import pays_from, race
from psotrain.nn.guide.guide import Guide
from psotrain.study.output.results import Row

WIDTHS, _UPDATES = (64, 680), 10


def _problem(width: int, device: torch.device) -> tuple[nn.Module, tuple[Tensor, Tensor]]:
    x = torch.rand(60_000, 784, device=device)
    return dense(784, width, width, 10).to(device), (x, x[:, :10].argmax(dim=1))


def _megabytes(width: int, device: torch.device) -> float:
    psotrain.fit(*_problem(width, device), nn.CrossEntropyLoss(), guide=True, max_evals=2000)
    return peak_memory(device) / 1e6


@torch.no_grad()
def growth(rounds: int, device: torch.device, compiles: bool) -> Row:
    rows = []
    for width in WIDTHS:
        entrants, began, compiling = dict[str, Callable](), 0.0, None
        with ExitStack() as stack:
            for way in ("plain", "recorded", "compiled")[: 2 + compiles]:
                model, data = _problem(width, device)
                options = {"seed": 0, "max_evals": 10**5, "compile": way == "compiled"}
                made = bare_guide(model, data, nn.CrossEntropyLoss(), **options)
                guide, began = stack.enter_context(made), time.perf_counter()
                guide.capture.obstacle = "it is switched off" * (way == "plain")
                guide.run(5)
                compiling = time.perf_counter() - began if way == "compiled" else None
                entrants[way] = partial(_updates, guide)
            ms = race(entrants, 3 * rounds, device, calls=1)
        plain, recorded = ms["plain"] / _UPDATES, ms["recorded"] / _UPDATES
        compiled = ms["compiled"] / _UPDATES if compiles else None
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            peak = process.submit(_megabytes, width, device).result()
        pays = pays_from(compiling, recorded, compiled)
        rows.append((f"784-{width}-{width}-10", plain, recorded, compiled, compiling, pays, peak))
    return measured(
        "Milliseconds for an update of the guide. The peak is a whole process's, in `fit`.",
        ["network", "unrecorded", "default", "compiled", "s to compile", "pays from", "peak MB"],
        rows,
    )


def _updates(guide: Guide) -> None:
    for _ in range(_UPDATES):
        guide._update()
